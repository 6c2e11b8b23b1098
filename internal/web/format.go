package web

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// none stands in a cell for a value that does not exist, or is not known yet.
const none = "–"

// Limits on the bytes of users' text that the page gets.
const (
	maxNameBytes    = 256
	maxPayloadBytes = 4096
)

// printable returns up to limit bytes of text, with Go's escapes for bytes that are not UTF-8 and
// for characters that are invisible or reorder others. It keeps the characters in keep.
func printable(text string, limit int, keep string) string {
	var out strings.Builder
	for at := 0; at < len(text); {
		r, n := utf8.DecodeRuneInString(text[at:])
		if at+n > limit {
			return out.String() + "…"
		}
		piece := text[at : at+n]
		if r == utf8.RuneError && n == 1 || unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp) && !strings.ContainsRune(keep, r) {
			quoted := strconv.QuoteToASCII(piece)
			piece = quoted[1 : len(quoted)-1]
		}
		out.WriteString(piece)
		at += n
	}
	return out.String()
}

func displayName(name string) string {
	if name == "" {
		return `""`
	}
	return printable(name, maxNameBytes, "")
}

// nameList joins the first of the names in lists, and says how many more there are.
func nameList(lists ...[]string) string {
	var shown []string
	all := 0
	for _, list := range lists {
		for _, name := range list[:min(len(list), maxListed-len(shown))] {
			shown = append(shown, displayName(name))
		}
		all += len(list)
	}
	switch text := strings.Join(shown, ", "); {
	case all == 0:
		return none
	case all > len(shown):
		return text + " and " + count(all-len(shown)) + " more"
	default:
		return text
	}
}

type integer interface{ int | int64 | uint64 }

// count formats a number that is not negative, with commas between thousands.
func count[T integer](n T) string {
	digits := fmt.Sprint(n)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

func plural[T integer](n T, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return count(n) + " " + noun + "s"
}

// decimal formats a number with one decimal place while that matters.
func decimal(x float64) string {
	if x < 10 {
		return strings.TrimSuffix(strconv.FormatFloat(x, 'f', 1, 64), ".0")
	}
	return count(int64(x + 0.5))
}

func rate(h history) string {
	if perSecond, known := h.rate(); known {
		return decimal(perSecond)
	}
	return none
}

func size(bytes int64) string {
	const units = "KMGTP"
	n, unit := float64(bytes), "B"
	for i := 0; n >= 1024 && i < len(units); i++ {
		n, unit = n/1024, units[i:i+1]+"iB"
	}
	return decimal(n) + " " + unit
}

// duration formats d in its two largest units.
func duration(d time.Duration) string {
	const minute, hour, day = 60, 3600, 86400
	switch s := int64(max(d, 0) / time.Second); {
	case s == 0:
		return "<1s"
	case s < minute:
		return fmt.Sprintf("%ds", s)
	case s < hour:
		return fmt.Sprintf("%dm %ds", s/minute, s%minute)
	case s < day:
		return fmt.Sprintf("%dh %dm", s/hour, s%hour/minute)
	default:
		return fmt.Sprintf("%dd %dh", s/day, s%day/hour)
	}
}

// limit formats a limit, of which 0 is none.
func limit[T ~int | ~int64](n T, format func(T) string) string {
	if n == 0 {
		return "none"
	}
	return format(n)
}

func process(program string, pid int) string { return fmt.Sprintf("%s[%d]", displayName(program), pid) }
