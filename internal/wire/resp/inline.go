package resp

import (
	"bytes"
	"encoding/hex"
	"strings"
)

const (
	spaces    = " \t\r\v\f" // skipped between words
	wordEnds  = " \t\r"     // Redis lets a word run through \v and \f
	errQuotes = ProtocolError("unbalanced quotes in request")
)

// inline parses a request that is one line of words.
func (r *Reader) inline(in []byte, limits Limits) (bool, error) {
	const tooBig = ProtocolError("too big inline request")
	end, err := r.find(in, '\n', tooBig)
	if end < 0 {
		return false, err
	}
	if end >= limits.Request {
		return false, tooBig
	}
	r.pos = end + 1
	line := bytes.TrimSuffix(in[:end], []byte{'\r'})
	for {
		if line = bytes.TrimLeft(line, spaces); len(line) == 0 {
			return true, nil
		}
		var word []byte
		if word, line, err = cutWord(line); err != nil {
			return false, err
		}
		if len(r.args) == limits.Args || len(word) > limits.Bulk {
			return false, tooBig
		}
		r.args = append(r.args, word[:len(word):len(word)])
	}
}

// cutWord takes the first word off line. It undoes quoting in place, which
// only ever shortens the word.
func cutWord(line []byte) (word, rest []byte, err error) {
	i := bytes.IndexAny(line, wordEnds+`"'`)
	if i < 0 {
		return line, nil, nil
	}
	word, rest = line[:i], line[i+1:]
	quote := line[i]
	if quote != '"' && quote != '\'' {
		return word, rest, nil
	}
	for len(rest) > 0 {
		c, width := rest[0], 1
		if c == quote {
			if len(rest) > 1 && strings.IndexByte(spaces, rest[1]) < 0 {
				break
			}
			return word, rest[1:], nil
		}
		if c == '\\' && len(rest) > 1 {
			c, width = unescape(rest, quote)
		}
		word, rest = append(word, c), rest[width:]
	}
	return nil, nil, errQuotes
}

// unescape decodes the backslash sequence that b starts with, and says how
// long it was.
func unescape(b []byte, quote byte) (c byte, width int) {
	if quote == '\'' {
		if b[1] == quote {
			return quote, 2
		}
		return '\\', 1
	}
	if b[1] == 'x' && len(b) >= 4 {
		var decoded [1]byte
		if _, err := hex.Decode(decoded[:], b[2:4]); err == nil {
			return decoded[0], 4
		}
	}
	if i := strings.IndexByte("nrtba", b[1]); i >= 0 {
		return "\n\r\t\b\a"[i], 2
	}
	return b[1], 2
}
