// Package packet turns packet bodies into values, and values into packet bodies.
package packet

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
)

// ErrMalformed is wrapped by every error of a Scanner.
var ErrMalformed = errors.New("malformed packet")

// Split separates a packet's name from its arguments. A name is one letter, or for the
// q, Q and v packets a word, whose separator is dropped.
func Split(body []byte) (name, args []byte) {
	if len(body) == 0 {
		return nil, nil
	}
	if body[0] != 'q' && body[0] != 'Q' && body[0] != 'v' {
		return body[:1], body[1:]
	}
	if i := bytes.IndexAny(body, ":;,"); i >= 0 {
		return body[:i], body[i+1:]
	}
	return body, nil
}

// Scanner reads the arguments of a packet. After the first error it returns
// zero values and is at the end, so that a caller need only check End.
type Scanner struct {
	rest []byte
	err  error
}

// Scan starts to read args.
func Scan(args []byte) *Scanner { return &Scanner{rest: args} }

func (s *Scanner) fail(expected string) {
	if s.err == nil {
		s.err = fmt.Errorf("%w: expected %s at %.20q", ErrMalformed, expected, s.rest)
	}
	s.rest = nil
}

// More reports whether anything is left.
func (s *Scanner) More() bool { return len(s.rest) > 0 }

// End returns the first error, or an error if anything is left.
func (s *Scanner) End() error {
	if s.More() {
		s.fail("the end")
	}
	return s.err
}

// Accept skips text if it comes next.
func (s *Scanner) Accept(text string) bool {
	if len(s.rest) < len(text) || string(s.rest[:len(text)]) != text {
		return false
	}
	s.rest = s.rest[len(text):]
	return true
}

// Expect skips text, which must come next.
func (s *Scanner) Expect(text string) *Scanner {
	if !s.Accept(text) {
		s.fail(fmt.Sprintf("%q", text))
	}
	return s
}

// Until returns the text before the next separator, or all the rest. It leaves the separator.
func (s *Scanner) Until(separator byte) string {
	n := bytes.IndexByte(s.rest, separator)
	if n < 0 {
		n = len(s.rest)
	}
	return string(s.take(n))
}

// Rest returns all that is left.
func (s *Scanner) Rest() string { return string(s.take(len(s.rest))) }

func (s *Scanner) take(n int) []byte {
	taken := s.rest[:n]
	s.rest = s.rest[n:]
	return taken
}

func digitValue(b byte) (value byte, ok bool) {
	switch {
	case '0' <= b && b <= '9':
		return b - '0', true
	case 'a' <= b|0x20 && b|0x20 <= 'f':
		return b | 0x20 - 'a' + 10, true
	}
	return 0, false
}

// digits counts the hex digits that come next.
func (s *Scanner) digits() int {
	for n, b := range s.rest {
		if _, ok := digitValue(b); !ok {
			return n
		}
	}
	return len(s.rest)
}

// Uint reads a hex number.
func (s *Scanner) Uint() uint64 {
	const widest = 16
	n := s.digits()
	if n == 0 || len(bytes.TrimLeft(s.rest[:n], "0")) > widest {
		s.fail("a hex number of at most 64 bits")
		return 0
	}
	var value uint64
	for _, b := range s.take(n) {
		digit, _ := digitValue(b)
		value = value<<4 | uint64(digit)
	}
	return value
}

// Int reads a hex number from 0 to 2³¹-1.
func (s *Scanner) Int() int {
	value := s.Uint()
	if value > math.MaxInt32 {
		s.fail("a number of at most 31 bits")
		return 0
	}
	return int(value)
}

// IntOrNone is like Int, but also reads -1, which GDB spells in three ways.
func (s *Scanner) IntOrNone() int {
	if s.Accept("-1") {
		return -1
	}
	start := s.rest
	if value := s.Uint(); value == math.MaxUint32 || value == math.MaxUint64 || s.err != nil {
		return -1
	}
	s.rest = start
	return s.Int()
}

// Bool reads 0 or 1.
func (s *Scanner) Bool() bool {
	value := s.Uint()
	if value > 1 {
		s.fail("0 or 1")
	}
	return value == 1
}

// Range reads "address,length".
func (s *Scanner) Range() (addr, length uint64) {
	return s.Uint(), s.Expect(",").Uint()
}

// Bytes reads all the pairs of hex digits that come next.
func (s *Scanner) Bytes() []byte { return s.fixedBytes((s.digits() + 1) / 2) }

// Text is Bytes as a string.
func (s *Scanner) Text() string { return string(s.Bytes()) }

func (s *Scanner) fixedBytes(n int) []byte {
	if 2*n <= len(s.rest) {
		if data, err := hex.AppendDecode(make([]byte, 0, n), s.rest[:2*n]); err == nil {
			s.take(2 * n)
			return data
		}
	}
	s.fail(fmt.Sprintf("%d bytes in hex", n))
	return nil
}

// Bytecode reads "length,bytes", which follows the X of an agent expression.
func (s *Scanner) Bytecode() []byte {
	n := s.Int()
	return s.Expect(",").fixedBytes(n)
}

// Binary reads the rest as escaped binary data.
func (s *Scanner) Binary() []byte {
	data := make([]byte, 0, len(s.rest))
	for s.More() {
		b := s.take(1)[0]
		if b == escape {
			if !s.More() {
				s.fail("a byte after the escape")
				return nil
			}
			b = s.take(1)[0] ^ escapeMask
		}
		data = append(data, b)
	}
	return data
}
