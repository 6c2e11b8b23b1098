// Package pubsub is Redis-style publish and subscribe between processes.
//
// Open a database with package rlite, publish through it, and get a [Subscriber]
// from it. Every subscriber sees its messages once, in the order in which they
// were committed, starting with the first publish after Subscribe returned.
// Channel names, patterns and payloads are any bytes, and may be empty.
//
// A subscription lasts until it is closed or its process ends. Unread messages
// wait in the subscriber's inbox, whose limit and [Overflow] policy decide what
// happens to a subscriber that cannot keep up. None is ever dropped in silence.
//
// A [Durable] subscription outlives its processes instead. It collects messages
// while nobody is attached, and its members share them and acknowledge each.
//
// A [Log] keeps messages after they have been read, so that readers can replay them from any
// place, or resume where they stopped.
package pubsub
