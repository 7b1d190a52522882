package dump

import (
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const hexDigits = "0123456789abcdef"

var shortEscapes = [utf8.RuneSelf]byte{'\n': 'n', '\r': 'r', '\t': 't', '"': '"', '\\': '\\'}

// appendQuoted appends text as a string of JSON, or else of C. Only printable characters stand
// for themselves. JSON cannot hold a byte that is not UTF-8, and gets the four characters \xNN.
func appendQuoted(dst, text []byte, json bool) []byte {
	dst = append(dst, '"')
	for len(text) > 0 {
		r, size := utf8.DecodeRune(text)
		switch {
		case r < utf8.RuneSelf && shortEscapes[r] != 0:
			dst = append(dst, '\\', shortEscapes[r])
		case r == utf8.RuneError && size == 1, r < utf8.RuneSelf && !json && !strconv.IsPrint(r):
			if json {
				dst = append(dst, '\\')
			}
			dst = append(dst, '\\', 'x', hexDigits[text[0]>>4], hexDigits[text[0]&15])
		case strconv.IsPrint(r):
			dst = append(dst, text[:size]...)
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				dst = append(dst, '\\', 'u', hexDigits[unit>>12], hexDigits[unit>>8&15], hexDigits[unit>>4&15], hexDigits[unit&15])
			}
		}
		text = text[size:]
	}
	return append(dst, '"')
}

func appendJSONString(dst []byte, text string) []byte { return appendQuoted(dst, []byte(text), true) }

// appendPrintable appends a name or a message, with what is not printable escaped.
func appendPrintable(dst []byte, text string) []byte {
	if !strings.ContainsFunc(text, func(r rune) bool { return r == utf8.RuneError || !strconv.IsPrint(r) }) {
		return append(dst, text...)
	}
	quoted := appendQuoted(nil, []byte(text), false)
	return append(dst, quoted[1:len(quoted)-1]...)
}

func printable(text string) string { return string(appendPrintable(nil, text)) }

func appendAddress(dst []byte, addr uint64) []byte {
	return strconv.AppendUint(append(dst, "0x"...), addr, 16)
}

// appendFixed appends n divided by unit, a power of ten, with all of its decimals.
func appendFixed(dst []byte, n int64, unit uint64) []byte {
	magnitude := uint64(n)
	if n < 0 {
		dst, magnitude = append(dst, '-'), -magnitude
	}
	dst = strconv.AppendUint(dst, magnitude/unit, 10)
	point := len(dst)
	dst = strconv.AppendUint(dst, unit+magnitude%unit, 10)
	dst[point] = '.'
	return dst
}
