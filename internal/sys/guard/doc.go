// Package guard runs a command that must not outlive the lock it runs under.
//
// The process that holds the lock cannot clean up after its own SIGKILL, so a second
// copy of this program, the guard, stands between that holder and the command:
//
//	holder ── socket ── guard ── command ── its children
//
// When the holder dies, the socket closes and the guard kills all its descendants.
// When the guard dies, the holder kills them. The guard and the command also inherit
// the lock's tether, a file descriptor that keeps the lock held while any process has
// it open. So the lock stays held during the killing, and for as long as a survivor
// has the descriptor.
//
// The command stays in the holder's process group, so the terminal, job control and
// pipelines work as if it had been run directly. The guard leaves that group, to
// survive a SIGKILL that is sent to all of it.
//
// A [Watchdog] does the like for the many short commands of a worker.
package guard
