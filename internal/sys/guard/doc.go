// Package guard runs a command that must not outlive the lock it runs under.
//
// Nothing can act on its own SIGKILL, so a second copy of this program, the guard,
// stands between the holder and the command:
//
//	holder ── socket ── guard ── command ── its children
//
// When the holder dies the socket ends, and the guard kills all that is below it.
// When the guard dies, the holder does. Guard and command also inherit the lock's
// tether, so the lock stays held while the killing goes on, and afterwards for as
// long as a survivor has that descriptor open.
//
// The command stays in the holder's process group, so the terminal, job control and
// pipelines work as if it had been run directly. The guard leaves that group, to
// survive a SIGKILL that is sent to all of it.
package guard
