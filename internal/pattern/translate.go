package pattern

import "unicode/utf8"

// A piece is the part of a pattern between two runs of stars. It matches a fixed
// number of bytes.
type piece struct {
	glob       []byte // in the syntax of gobwas/glob
	width      int    // the number of bytes that it matches
	head, tail []byte // the literals before its first wildcard and after its last
}

// A class is the set of bytes that a bracket expression matches.
type class [256]bool

// parse splits p at its runs of stars into one or more pieces, of which only
// the first and the last can be empty. A pattern that has an empty class is not
// satisfiable, and its pieces do not compile.
func parse(p string) (pieces []piece, satisfiable bool) {
	var current piece
	satisfiable = true
	for p != "" {
		b := p[0]
		p = p[1:]
		switch b {
		case '*':
			if current.width > 0 || len(pieces) == 0 {
				pieces, current = append(pieces, current), piece{}
			}
		case '?':
			current.addAny()
		case '[':
			var c class
			p = c.parse(p)
			satisfiable = current.addClass(&c) && satisfiable
		default:
			if b == '\\' && p != "" {
				b, p = p[0], p[1:]
			}
			current.addLiteral(b)
		}
	}
	return append(pieces, current), satisfiable
}

// parse fills c from the text after an opening bracket and returns the rest.
func (c *class) parse(p string) string {
	negated := p != "" && p[0] == '^'
	if negated {
		p = p[1:]
	}
	for p != "" && p[0] != ']' {
		switch {
		case len(p) >= 2 && p[0] == '\\':
			c[p[1]], p = true, p[2:]
		case len(p) >= 3 && p[1] == '-':
			from, to := int(int8(p[0])), int(int8(p[2]))
			for b := min(from, to); b <= max(from, to); b++ {
				c[byte(b)] = true
			}
			p = p[3:]
		default:
			c[p[0]], p = true, p[1:]
		}
	}
	if negated {
		for b := range c {
			c[b] = !c[b]
		}
	}
	return p[min(1, len(p)):]
}

func (c *piece) addLiteral(b byte) {
	if len(c.head) == c.width {
		c.head = append(c.head, b)
	}
	c.tail = append(c.tail, b)
	c.glob = appendEscaped(c.glob, b)
	c.width++
}

func (c *piece) addAny() {
	c.glob, c.tail = append(c.glob, '?'), nil
	c.width++
}

// addClass lists the members of set or the bytes outside it, whichever are
// fewer. It reports whether set has any member.
func (c *piece) addClass(set *class) bool {
	members := 0
	for _, in := range set {
		if in {
			members++
		}
	}
	if members == len(set) {
		c.addAny()
		return true
	}
	c.glob = append(c.glob, '[')
	listMembers := members <= len(set)/2
	if !listMembers {
		c.glob = append(c.glob, '!')
	}
	for b, in := range set {
		if in == listMembers {
			c.glob = appendEscaped(c.glob, byte(b))
		}
	}
	c.glob, c.tail = append(c.glob, ']'), nil
	c.width++
	return members > 0
}

// appendEscaped appends b as a literal rune. A hyphen goes bare: at the start
// of a class glob would take `\-` for the start of a range from the backslash.
func appendEscaped(dst []byte, b byte) []byte {
	if b != '-' {
		dst = append(dst, '\\')
	}
	return utf8.AppendRune(dst, rune(b))
}

// toRunes returns s with each byte turned into the rune of the same value.
func toRunes(s string) string {
	ascii := 0
	for ascii < len(s) && s[ascii] < utf8.RuneSelf {
		ascii++
	}
	if ascii == len(s) {
		return s
	}
	out := append(make([]byte, 0, 2*len(s)), s[:ascii]...)
	for i := ascii; i < len(s); i++ {
		out = utf8.AppendRune(out, rune(s[i]))
	}
	return string(out)
}
