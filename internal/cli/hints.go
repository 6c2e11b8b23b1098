package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"
)

// warnOfLiteralNames warns of each channel or pattern on the command line that probably does not
// mean what its user thinks. It finds them by the operands CHANNEL... and PATTERN..., and by the
// flags --channel and --pattern.
func (a *app) warnOfLiteralNames(cmd *cobra.Command, args []string) {
	warn := func(names []string, hint func(name, forPattern, forList string) string, forPattern, forList string) {
		for _, name := range names {
			if text := hint(name, forPattern, forList); text != "" {
				a.warn("warning: " + text)
			}
		}
	}
	switch {
	case strings.HasSuffix(cmd.Use, " CHANNEL..."):
		warn(args, channelHint, "use 'rlite psubscribe'", "put spaces between them")
	case strings.HasSuffix(cmd.Use, " PATTERN..."):
		warn(args, patternHint, "", "put spaces between them")
	}
	if f := cmd.Flags(); f.Changed("channel") || f.Changed("pattern") {
		channels, _ := f.GetStringArray("channel") // none, if there is no such flag
		patterns, _ := f.GetStringArray("pattern")
		warn(channels, channelHint, "use --pattern", "repeat --channel")
		warn(patterns, patternHint, "", "repeat --pattern")
	}
}

// warnOfLiteralChannel is for the channel of a publish that has reached nobody.
func (a *app) warnOfLiteralChannel(name string) {
	if text := channelHint(name, "subscribe with it, and publish to a channel that it matches", "publish to each"); text != "" {
		a.warn("warning: " + text)
	}
}

// channelHint returns the warning for a channel that looks like a pattern or a list, or "".
func channelHint(name, forPattern, forList string) string {
	switch {
	case strings.ContainsAny(name, "*?") || strings.Contains(name, "[") && strings.Contains(name, "]") || foreignWildcard(name) != "":
		return fmt.Sprintf("%.60q is taken literally, as the name of one channel; to match a pattern, %s", name, forPattern)
	case strings.Contains(name, ","):
		return fmt.Sprintf("%.60q is taken literally, as the name of one channel; for several, %s", name, forList)
	}
	return ""
}

// patternHint returns the warning for a pattern that is written for another program, or "".
func patternHint(pattern, _, forList string) string {
	if wildcard := foreignWildcard(pattern); wildcard != "" {
		return fmt.Sprintf("the %s in the pattern %.60q is taken literally; * matches any bytes", wildcard, pattern)
	}
	if before, _, found := strings.Cut(pattern, ","); found && strings.Count(before, "[") <= strings.Count(before, "]") {
		return fmt.Sprintf("the comma in the pattern %.60q is taken literally; for several patterns, %s", pattern, forList)
	}
	return ""
}

// foreignWildcard returns the wildcard of NATS, MQTT or AMQP that is a whole part of name, or "".
func foreignWildcard(name string) string {
	for part := range strings.FieldsFuncSeq(name, func(r rune) bool { return r == '.' || r == '/' }) {
		if part == ">" || part == "#" || part == "+" {
			return part
		}
	}
	return ""
}
