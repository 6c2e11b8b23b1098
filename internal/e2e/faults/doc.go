// Package faults tests the promises of docs/guarantees.md by breaking things:
// it kills and stops processes, cuts the power, fills the disk and damages files.
// It has only tests.
//
// A system joins the kill storm and the power-loss test by registering a
// workload from a file of its own; workload_test.go says how.
//
//	go test ./internal/e2e/faults                                      # builds itself again, with failpoints
//	go test ./internal/e2e/faults -run 'Storm/pubsub' -kills 10000 -seed 7
//	go test ./internal/e2e/faults -run 'PowerLoss/commitlog' -cuts 5000
//	go test ./internal/e2e/faults -thorough                            # every place, call and bit
//	go test ./internal/e2e/faults -tags privileged -run Privileged     # as root
package faults
