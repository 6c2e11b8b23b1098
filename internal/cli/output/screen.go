package output

import (
	"bytes"
	"fmt"
	"os"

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

// EnterScreen switches the terminal to full screen until leave is called. If keyboard
// is a terminal, quit is called when the user presses q, Ctrl-C or Ctrl-D.
func (s *Stream) EnterScreen(keyboard *os.File, quit func()) (leave func(), err error) {
	var saved *term.State
	if IsTerminal(keyboard) {
		if saved, err = term.MakeRaw(int(keyboard.Fd())); err != nil {
			return nil, fmt.Errorf("set up the terminal: %w", err)
		}
		go awaitQuitKey(keyboard, quit)
	}
	fmt.Fprint(s, enterFullScreen)
	return func() {
		fmt.Fprint(s, leaveFullScreen)
		s.Flush()
		if saved != nil {
			_ = term.Restore(int(keyboard.Fd()), saved) // fails only if the terminal has gone
		}
	}, nil
}

func awaitQuitKey(keyboard *os.File, quit func()) {
	keys := make([]byte, 64)
	for {
		if n, err := keyboard.Read(keys); err != nil || bytes.ContainsAny(keys[:n], quitKeys) {
			quit()
			return
		}
	}
}

// ScreenSize returns the size of the terminal, or 80 by 24 if that is unknown.
func (s *Stream) ScreenSize() (width, height int) {
	width, height, err := term.GetSize(int(s.Sink.file.Fd()))
	if err != nil || width <= 0 || height <= 0 {
		return 80, 24
	}
	return width, height
}

// DrawScreen replaces the screen with lines. It writes over the old ones, which
// does not flicker as clearing first would.
func (s *Stream) DrawScreen(lines []string, width int) error {
	fmt.Fprint(s, cursorHome)
	for i, line := range lines {
		if i > 0 {
			fmt.Fprint(s, "\r\n")
		}
		// The last column stays empty, or erasing from it would take its character.
		fmt.Fprint(s, Shorten(line, width-1), eraseLine)
	}
	fmt.Fprint(s, eraseBelow)
	return s.Flush()
}
