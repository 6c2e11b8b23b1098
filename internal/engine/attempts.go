package engine

import (
	"runtime"
	"strings"
)

// How the attempts of a message are counted. Both engines follow these rules.
//
// An attempt fails if it ends in a Nak, a missed deadline or the death of its member. If the member
// held several messages when it died or missed the deadline, nobody knows which was at fault. None
// is charged then, and each becomes a suspect, which is delivered in a batch of its own. Once a
// suspect fails alone, the failures that it shared count too.
const (
	// IsolateAfter is the number of shared failures after which a message goes only to a member
	// that holds nothing, and that member gets nothing else meanwhile. One death is usually no
	// message's fault, and should not make a concurrent worker run its messages one by one.
	IsolateAfter = 2
	// FreeCloses is how often a member can be closed while it holds a given message, at no cost to
	// that message. Later closes count as deaths, and so does any close during a panic.
	FreeCloses = 5
)

// What a message keeps as its last error when no handler gave one.
const (
	ReasonNak      = "the member gave it back"
	ReasonParked   = "the member parked it"
	ReasonDeadline = "the acknowledgement deadline passed"
	ReasonDied     = "the member died"
	ReasonPanicked = "the member was closed during a panic"
	ReasonClosed   = "members kept closing while they held it"
)

// MaxReasonBytes limits the last error that a message keeps.
const MaxReasonBytes = 4 << 10

// ShortenReason cuts text to at most limit bytes, and does not split a character.
func ShortenReason(text string, limit int) string {
	const ellipsis = "..."
	if len(text) <= limit {
		return text
	}
	return strings.ToValidUTF8(text[:limit-len(ellipsis)], "") + ellipsis
}

// Panicking reports whether the caller runs within a deferred call that a panic has started.
// Unlike recover, it leaves the panic alone, and works at any depth below the deferred function.
func Panicking() bool {
	var callers [64]uintptr
	frames := runtime.CallersFrames(callers[:runtime.Callers(2, callers[:])])
	for {
		frame, more := frames.Next()
		if frame.Function == "runtime.gopanic" {
			return true
		} else if !more {
			return false
		}
	}
}
