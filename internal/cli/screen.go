package cli

import (
	"bytes"
	"fmt"

	"golang.org/x/term"
)

// Terminal control sequences.
const (
	enterFullScreen = "\x1b[?1049h\x1b[?25l\x1b[?7l" // second screen, no cursor, no wrapping
	leaveFullScreen = "\x1b[?7h\x1b[?25h\x1b[?1049l"
	cursorHome      = "\x1b[H"
	eraseLine       = "\x1b[K" // from the cursor to the right
	eraseBelow      = "\x1b[J"
)

// quitKeys are q, Ctrl-C and Ctrl-D. In raw mode Ctrl-C sends no signal.
const quitKeys = "qQ\x03\x04"

// enterScreen takes over the terminal until leave is called. A quit key cancels
// the command.
func (a *app) enterScreen() (leave func(), err error) {
	var saved *term.State
	if isTerminal(a.stdin) {
		if saved, err = term.MakeRaw(int(a.stdin.Fd())); err != nil {
			return nil, fmt.Errorf("set up the terminal: %w", err)
		}
		go a.awaitQuitKey()
	}
	fmt.Fprint(a.stdout, enterFullScreen)
	return func() {
		fmt.Fprint(a.stdout, leaveFullScreen)
		a.stdout.Flush()
		if saved != nil {
			_ = term.Restore(int(a.stdin.Fd()), saved) // fails only if the terminal has gone
		}
	}, nil
}

func (a *app) awaitQuitKey() {
	keys := make([]byte, 64)
	for {
		if n, err := a.stdin.Read(keys); err != nil || bytes.ContainsAny(keys[:n], quitKeys) {
			a.stop(exitStatus(statusDone))
			return
		}
	}
}

func (a *app) screenSize() (width, height int) {
	width, height, err := term.GetSize(int(a.stdout.sink.file.Fd()))
	if err != nil || width <= 0 || height <= 0 {
		return 80, 24
	}
	return width, height
}

// drawScreen replaces the screen with lines. It writes over the old ones, which
// does not flicker as clearing first would.
func (a *app) drawScreen(lines []string, width int) error {
	fmt.Fprint(a.stdout, cursorHome)
	for i, line := range lines {
		if i > 0 {
			fmt.Fprint(a.stdout, "\r\n")
		}
		// The last column stays empty, or erasing from it would take its character.
		fmt.Fprint(a.stdout, shorten(line, width-1), eraseLine)
	}
	fmt.Fprint(a.stdout, eraseBelow)
	return a.stdout.Flush()
}
