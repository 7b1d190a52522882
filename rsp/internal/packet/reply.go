package packet

import (
	"encoding/hex"
	"fmt"
	"strings"
)

const (
	escape     = '}'
	escapeMask = 0x20
)

// Reply is a packet body under construction.
type Reply []byte

// Text appends text that holds none of the framing characters.
func (r *Reply) Text(text string) { *r = append(*r, text...) }

// Printf is Text with formatting.
func (r *Reply) Printf(format string, args ...any) { *r = fmt.Appendf(*r, format, args...) }

// Hex appends two digits for each byte.
func (r *Reply) Hex(data []byte) { *r = hex.AppendEncode(*r, data) }

// Binary appends escaped data.
func (r *Reply) Binary(data []byte) {
	for _, b := range data {
		if reserved(b) {
			*r = append(*r, escape)
			b ^= escapeMask
		}
		*r = append(*r, b)
	}
}

// Fitting returns how many bytes of data take no more than room bytes when escaped.
func Fitting(data []byte, room int) int {
	for n, b := range data {
		if room--; reserved(b) {
			room--
		}
		if room < 0 {
			return n
		}
	}
	return len(data)
}

func reserved(b byte) bool { return b == '$' || b == '#' || b == '*' || b == escape }

// Plain returns text without what an error reply cannot carry, since GDB undoes no escapes there.
func Plain(text string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case r == '$' || r == '#' || r == '*':
			return -1
		case r < ' ':
			return ' '
		}
		return r
	}, text)
}
