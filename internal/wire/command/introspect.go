package command

import (
	"bytes"
	"slices"
	"strings"

	"github.com/rlitego/rlite-go/internal/wire/resp"
)

const helpHeading = " <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"

// help answers HELP for the command that args starts with.
func (s *session) help(args [][]byte) {
	parent := root.find(args[0])
	lines := []string{strings.ToUpper(parent.name) + helpHeading}
	for _, sub := range parent.subs {
		name := strings.ToUpper(strings.TrimPrefix(sub.name, parent.name+"|"))
		lines = append(lines, strings.TrimSpace(name+" "+sub.usage), "    "+sub.summary)
	}
	s.replyLines(lines)
}

func (s *session) replyLines(lines []string) {
	w := s.reply()
	w.Array(len(lines))
	for _, line := range lines {
		w.Status(line)
	}
}

func (s *session) commandCount([][]byte) { s.reply().Int(int64(len(root.subs))) }

func (s *session) commandList([][]byte) {
	all := slices.Clone(root.subs)
	for _, c := range root.subs {
		all = append(all, c.subs...)
	}
	w := s.reply()
	w.Array(len(all))
	for _, c := range all {
		w.String(c.name)
	}
}

// requestedCommands returns the commands that COMMAND INFO or DOCS asks about, with nil for
// a name that is unknown.
func requestedCommands(args [][]byte) []*command {
	if len(args) <= 2 {
		return slices.Clone(root.subs)
	}
	var commands []*command
	for _, arg := range args[2:] {
		name, subName, isSub := bytes.Cut(arg, []byte("|"))
		c := root.find(name)
		if c != nil && isSub {
			c = c.find(subName)
		}
		commands = append(commands, c)
	}
	return commands
}

func (s *session) commandInfo(args [][]byte) {
	commands := requestedCommands(args)
	w := s.reply()
	w.Array(len(commands))
	for _, c := range commands {
		c.writeInfo(s.reply())
		s.transport.sendIfFull()
	}
}

func (c *command) writeInfo(w *resp.Writer) {
	if c == nil {
		w.Null()
		return
	}
	var flags []string
	if c.group == "pubsub" {
		flags = append(flags, "pubsub")
	}
	if c.flags&beforeAuth != 0 {
		flags = append(flags, "no_auth")
	}
	w.Array(10)
	w.String(c.name)
	w.Int(int64(c.arity))
	writeFlags(w, flags)
	for range 3 {
		w.Int(0) // first key, last key, step
	}
	for range 3 {
		w.Set(0) // ACL categories, tips, key specifications
	}
	if len(c.subs) == 0 {
		w.Set(0)
		return
	}
	w.Array(len(c.subs))
	for _, sub := range c.subs {
		sub.writeInfo(w)
	}
}

func (s *session) commandDocs(args [][]byte) {
	var known []*command
	for _, c := range requestedCommands(args) {
		if c != nil && !slices.Contains(known, c) {
			known = append(known, c)
		}
	}
	writeDocs(s.reply(), known)
}

// writeDocs writes what redis-cli builds its help and hints from.
func writeDocs(w *resp.Writer, commands []*command) {
	w.Map(len(commands))
	for _, c := range commands {
		w.String(c.name)
		if c.usage == "" && len(c.subs) == 0 {
			w.Map(2)
		} else {
			w.Map(3) // no command has both
		}
		writePair(w, "summary", c.summary)
		writePair(w, "group", c.group)
		if len(c.subs) > 0 {
			w.String("subcommands")
			writeDocs(w, c.subs)
		} else if c.usage != "" {
			w.String("arguments")
			writeArguments(w, strings.Fields(c.usage))
		}
	}
}

func writeArguments(w *resp.Writer, usage []string) {
	w.Array(len(usage))
	for _, word := range usage {
		var flags []string
		if strings.HasPrefix(word, "[") {
			flags = append(flags, "optional")
		}
		if strings.Contains(word, "...") {
			flags = append(flags, "multiple")
		}
		w.Map(3)
		writePair(w, "name", strings.Trim(word, "[.]"))
		writePair(w, "type", "string")
		w.String("flags")
		writeFlags(w, flags)
	}
}

func writeFlags(w *resp.Writer, flags []string) {
	w.Set(len(flags))
	for _, flag := range flags {
		w.Status(flag)
	}
}
