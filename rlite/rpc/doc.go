// Package rpc is calls between processes: a request, and one response to it.
//
// Get an [Endpoint] from a database of package rlite. Callers use [Endpoint.Call],
// or [Endpoint.Do] for bodies of any size; workers use [Endpoint.Serve]. The steps
// underneath are there too: [Endpoint.Send] and [Call.Wait] on one side,
// [Endpoint.Collect] and [Request.Respond] on the other.
//
// Requests are collected in the order in which they were sent, each by exactly one
// worker and never again. So a request runs at most once, and when a call fails,
// [MayHaveRun] says whether sending it again could run it twice.
//
// Nothing outlives a call: when its caller cancels or dies, the request is
// withdrawn or the handler's context ends, and a late response is ignored.
package rpc
