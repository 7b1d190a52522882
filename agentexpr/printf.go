package agentexpr

import (
	"bytes"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
)

// maxPrinted bounds a string that printf reads.
const maxPrinted = 4096

// piece is literal text, or one conversion of a C format if verb is not 0.
type piece struct {
	text             string
	verb             byte
	flags            string
	width, precision int // precision is -1 if there is none
	bits             uint
}

var (
	conversion = regexp.MustCompile(`^%([-+ #0']*)(\d{0,4})(\.\d{0,4})?(hh|h|ll|l|z|j|t)?([diuxXocsp])`)
	escape     = regexp.MustCompile(`(?s)\\([0-7]{1,3}|.)`)
)

// parseFormat parses a format as GDB sends it: ended by a zero byte, with its escapes as typed.
func parseFormat(text string, args int) ([]piece, error) {
	text, _, _ = strings.Cut(text, "\x00")
	text = escape.ReplaceAllStringFunc(text, unescape)
	var pieces []piece
	for {
		literal, rest, more := strings.Cut(text, "%")
		pieces = append(pieces, piece{text: literal})
		if !more {
			break
		}
		if strings.HasPrefix(rest, "%") {
			pieces, text = append(pieces, piece{text: "%"}), rest[1:]
			continue
		}
		m := conversion.FindStringSubmatch(text[len(literal):])
		if m == nil {
			return nil, fmt.Errorf(`the server cannot print %.8q; use "set dprintf-style gdb"`, "%"+rest)
		}
		pieces, text = append(pieces, newConversion(m)), rest[len(m[0])-1:]
		args--
	}
	if args != 0 {
		return nil, fmt.Errorf("%w: printf's format does not match its arguments", errMalformed)
	}
	return pieces, nil
}

func unescape(sequence string) string {
	if n, err := strconv.ParseUint(sequence[1:], 8, 16); err == nil {
		return string([]byte{byte(n)})
	}
	if i := strings.IndexByte("abefnrtv", sequence[1]); i >= 0 {
		return "\a\b\x1b\f\n\r\t\v"[i : i+1]
	}
	return sequence[1:]
}

func newConversion(match []string) piece {
	p := piece{verb: match[5][0], flags: match[1], precision: -1, bits: 64}
	p.width, _ = strconv.Atoi(match[2]) // no digits mean 0
	if match[3] != "" {
		p.precision, _ = strconv.Atoi(match[3][1:])
	}
	if bits, ok := map[string]uint{"hh": 8, "h": 16, "": 32}[match[4]]; ok {
		p.bits = bits
	}
	return p
}

func (t *interpreter) printf(format []piece, out io.Writer) error {
	t.stack = t.stack[:len(t.stack)-2] // the function and channel, which GDB leaves 0
	var line strings.Builder
	for _, p := range format {
		text := p.text
		switch p.verb {
		case 0:
		case 's':
			var err error
			if text, err = t.cString(t.pop(), p.precision); err != nil {
				return err
			}
		case 'c':
			text = string([]byte{byte(t.pop())})
		case 'p':
			text = "(nil)"
			if v := t.pop(); v != 0 {
				text = fmt.Sprintf("%#x", v)
			}
		default:
			text = p.integer(t.pop())
		}
		if padding := strings.Repeat(" ", max(p.width-len(text), 0)); p.has('-') {
			line.WriteString(text + padding)
		} else {
			line.WriteString(padding + text)
		}
	}
	_, err := io.WriteString(out, line.String())
	return err
}

func (t *interpreter) cString(addr uint64, precision int) (string, error) {
	if addr == 0 {
		return "(null)", nil
	}
	if precision < 0 {
		precision = maxPrinted
	}
	data, err := t.read(addr, make([]byte, precision))
	if text, _, ended := bytes.Cut(data, []byte{0}); ended {
		return string(text), nil
	}
	return string(data), err
}

func (p *piece) has(flag rune) bool { return strings.ContainsRune(p.flags, flag) }

// integer formats as C does, which differs from package fmt around zero and prefixes.
func (p *piece) integer(v uint64) string {
	unused := 64 - p.bits
	signed, magnitude := int64(v<<unused)>>unused, v<<unused>>unused
	prefix, base := "", 10
	switch p.verb {
	case 'd', 'i':
		switch {
		case signed < 0:
			prefix, magnitude = "-", uint64(-signed)
		case p.has('+'):
			prefix = "+"
		case p.has(' '):
			prefix = " "
		}
	case 'o':
		base = 8
	case 'x', 'X':
		if base = 16; p.has('#') && magnitude != 0 {
			prefix = "0x"
		}
	}
	digits, least := strings.TrimLeft(strconv.FormatUint(magnitude, base), "0"), p.precision
	if least < 0 {
		if least = 1; p.has('0') && !p.has('-') {
			least = max(least, p.width-len(prefix))
		}
	}
	if p.verb == 'o' && p.has('#') {
		least = max(least, len(digits)+1)
	}
	text := prefix + strings.Repeat("0", max(least-len(digits), 0)) + digits
	if p.verb == 'X' {
		return strings.ToUpper(text)
	}
	return text
}
