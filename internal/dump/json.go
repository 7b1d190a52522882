package dump

import (
	"encoding/hex"
	"strconv"

	"github.com/tpserver/tpserver/internal/dump/debuginfo"
	"github.com/tpserver/tpserver/internal/tracefile"
)

// jsonFormat has an object on a line for each frame.
type jsonFormat struct{}

func (jsonFormat) file(dst []byte, _ *tracefile.Header) []byte { return dst }
func (jsonFormat) end(dst []byte, _ *tracefile.Header) []byte  { return dst }

func (jsonFormat) frame(dst []byte, e *event) []byte {
	dst = appendIdentity(append(dst, '{'), e)
	if e.Stamped {
		dst = strconv.AppendInt(append(dst, `,"time":`...), e.elapsed(), 10)
		dst = append(strconv.AppendInt(append(dst, `,"clock":"`...), e.Time, 10), '"')
		dst = appendNumber(appendNumber(dst, `,"tid":`, e.TID), `,"cpu":`, e.CPU)
	} else {
		dst = append(dst, `,"time":null,"tid":null,"cpu":null`...)
	}
	dst = appendContents(appendPlace(dst, e), e)
	if len(e.values) > 0 {
		dst = append(dst, `,"types":`...)
		for i, v := range e.values {
			dst = appendJSONString(appendKey(dst, i, v.name), v.typeName)
		}
		dst = append(dst, '}')
	}
	return append(dst, "}\n"...)
}

// appendKey starts member i of an object, and the object with its first.
func appendKey(dst []byte, i int, name string) []byte {
	separator := byte(',')
	if i == 0 {
		separator = '{'
	}
	return append(appendJSONString(append(dst, separator), name), ':')
}

func appendIdentity(dst []byte, e *event) []byte {
	dst = appendNumber(dst, `"frame":`, e.number)
	if e.header.Part > 0 {
		dst = appendNumber(dst, `,"part":`, e.header.Part)
	}
	return appendNumber(dst, `,"tracepoint":`, e.Tracepoint)
}

func appendCode(dst []byte, pc uint64, s *debuginfo.Scope) []byte {
	if pc == 0 {
		dst = append(dst, `"pc":null`...)
	} else {
		dst = append(appendAddress(append(dst, `"pc":"`...), pc), '"')
	}
	if s.Function != "" {
		dst = appendJSONString(append(dst, `,"function":`...), s.Function)
	}
	if s.File != "" {
		dst = appendNumber(appendJSONString(append(dst, `,"file":`...), s.File), `,"line":`, s.Line)
	}
	return dst
}

func appendPlace(dst []byte, e *event) []byte {
	dst = appendCode(append(dst, ','), e.PC, e.site.Scope)
	if e.Return {
		dst = append(dst, `,"return":true`...)
	} else if e.site.step {
		dst = append(dst, `,"step":true`...)
	}
	return dst
}

// appendContents appends the members for what a frame holds, each after a comma.
func appendContents(dst []byte, e *event) []byte {
	n := notation{json: true}
	if e.Dropped > 0 {
		dst = n.integer(append(dst, `,"dropped":`...), e.Dropped, false)
	}
	for i, v := range e.eachValue {
		if i == 0 {
			dst = append(dst, `,"values":`...)
		}
		dst = n.append(appendKey(dst, i, v.name), v.Value)
	}
	if len(e.values) > 0 {
		dst = append(dst, '}')
	}
	if e.Marker != nil {
		dst = appendQuoted(append(dst, `,"marker":`...), e.Marker, true)
	}
	opening, closing := `,"registers":{"`, ""
	for name, word := range e.eachRegister {
		dst = appendAddress(append(append(append(dst, opening...), name...), `":"`...), word)
		opening, closing = `","`, `"}`
	}
	dst, opening, closing = append(dst, closing...), `,"callers":[{`, ""
	for _, c := range e.callers {
		dst = appendCode(append(dst, opening...), c.pc, c.Scope)
		opening, closing = "},{", "}]"
	}
	dst, opening, closing = append(dst, closing...), `,"memory":[`, ""
	for m := range e.rawMemory {
		dst = appendAddress(append(append(dst, opening...), `{"address":"`...), m.Addr)
		dst = append(hex.AppendEncode(append(dst, `","bytes":"`...), m.Data), `"}`...)
		opening, closing = ",", "]"
	}
	return append(dst, closing...)
}
