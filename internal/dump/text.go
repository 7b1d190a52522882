package dump

import (
	"encoding/hex"
	"path"
	"strconv"

	"github.com/tpserver/tpserver/internal/dump/debuginfo"
	"github.com/tpserver/tpserver/internal/tracefile"
)

const (
	indent           = "\n    "
	registersPerLine = 6
	bytesPerLine     = 32
)

// textFormat has a line for each frame, and an indented one for each thing that it holds.
type textFormat struct{ notation }

func (*textFormat) file(dst []byte, _ *tracefile.Header) []byte { return dst }
func (*textFormat) end(dst []byte, _ *tracefile.Header) []byte  { return dst }

func (t *textFormat) frame(dst []byte, e *event) []byte {
	dst = appendHeading(dst, e)
	for _, v := range e.eachValue {
		dst = t.append(append(appendPrintable(append(dst, indent...), v.name), " = "...), v.Value)
		dst = append(appendPrintable(append(dst, " ("...), v.typeName), ')')
	}
	if e.Marker != nil {
		dst = appendQuoted(append(dst, indent+"$_sdata = "...), e.Marker, false)
	}
	for _, c := range e.callers {
		dst = appendSource(appendAddress(append(dst, indent+"from "...), c.pc), c.Scope)
	}
	n := 0
	for name, word := range e.eachRegister {
		separator := "  "
		if n%registersPerLine == 0 {
			separator = indent
		}
		dst = appendAddress(append(append(append(dst, separator...), name...), ' '), word)
		n++
	}
	for m := range e.rawMemory {
		for at := 0; at < len(m.Data); at += bytesPerLine {
			dst = append(appendAddress(append(dst, indent...), m.Addr+uint64(at)), ": "...)
			dst = hex.AppendEncode(dst, m.Data[at:min(at+bytesPerLine, len(m.Data))])
		}
	}
	return append(dst, '\n')
}

func appendHeading(dst []byte, e *event) []byte {
	if e.Dropped > 0 {
		dst = append(strconv.AppendUint(append(dst, '['), e.Dropped, 10), " frames dropped]\n"...)
	}
	dst = appendNumber(dst, "frame ", e.number)
	if e.header.Part > 0 {
		dst = appendNumber(dst, " part ", e.header.Part)
	}
	dst = appendNumber(dst, " tracepoint ", e.Tracepoint)
	if e.Stamped {
		dst = appendFixed(append(dst, " time "...), e.elapsed(), 1e9)
		dst = appendNumber(appendNumber(dst, " tid ", e.TID), " cpu ", e.CPU)
	}
	if e.PC != 0 {
		dst = appendAddress(append(dst, " pc "...), e.PC)
	}
	if e.Return {
		dst = append(dst, " return"...)
	} else if e.site.step {
		dst = append(dst, " step"...)
	}
	return appendSource(dst, e.site.Scope)
}

func appendSource(dst []byte, s *debuginfo.Scope) []byte {
	if s.Function != "" {
		dst = appendPrintable(append(dst, " in "...), s.Function)
	}
	if s.File != "" {
		dst = appendNumber(appendPrintable(append(dst, " at "...), path.Base(s.File)), ":", s.Line)
	}
	return dst
}

func appendNumber(dst []byte, label string, n int) []byte {
	return strconv.AppendInt(append(dst, label...), int64(n), 10)
}
