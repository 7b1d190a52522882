package dump

import (
	"encoding/binary"
	"encoding/hex"
	"math"
	"math/big"
	"slices"
	"strconv"

	"github.com/tpserver/tpserver/internal/dump/debuginfo"
)

const (
	// maxExact is the largest integer that a double tells from its neighbours.
	maxExact = 1<<53 - 1
	// maxMissing is how many missing elements in a row end an array.
	maxMissing = 200
	// maxParts bounds the work on one value, whose type may be damaged and contain itself.
	maxParts = 1 << 22
	maxDepth = 64
)

var le = binary.LittleEndian

// notation spells values as JSON, or else much as GDB does.
type notation struct {
	json bool
	// parts counts what the current value has printed.
	parts int
}

func (n *notation) pick(text, json string) string {
	if n.json {
		return json
	}
	return text
}

// quote opens or closes what JSON has as a string, and text has bare.
func (n *notation) quote(dst []byte) []byte { return append(dst, n.pick("", `"`)...) }

func (n *notation) append(dst []byte, v debuginfo.Value) []byte {
	n.parts = 0
	return n.part(dst, v, 0)
}

func (n *notation) part(dst []byte, v debuginfo.Value, depth int) []byte {
	n.parts++
	switch t, presence := v.Type, v.Presence(); {
	case presence != debuginfo.Present || depth > maxDepth || n.parts > maxParts:
		return n.missing(dst, presence)
	case t.Kind == debuginfo.Record:
		dst, _ = n.fields(append(dst, '{'), v, depth, true)
		return append(dst, '}')
	case t.IsText():
		if text, whole := v.Text(); text != nil {
			return n.text(dst, v, text, whole)
		}
	}
	if v.Type.Kind == debuginfo.Array {
		return n.elements(dst, v, depth)
	}
	data, ok := v.Bytes()
	if !ok {
		return n.missing(dst, debuginfo.NotCollected)
	}
	return n.scalar(dst, v, data)
}

func (n *notation) missing(dst []byte, why debuginfo.Presence) []byte {
	if why == debuginfo.OptimizedOut {
		return append(dst, n.pick("<optimized out>", "null")...)
	}
	return append(dst, n.pick("<unavailable>", "null")...)
}

// fields gives the members of an anonymous member to its parent, as C does.
func (n *notation) fields(dst []byte, v debuginfo.Value, depth int, first bool) (_ []byte, stillFirst bool) {
	fields := v.Type.Fields()
	for i := range fields {
		field := &fields[i]
		if field.Name == "" {
			if n.parts++; depth < maxDepth && n.parts < maxParts {
				dst, first = n.fields(dst, v.Field(field), depth+1, first)
			}
			continue
		}
		if !first {
			dst = append(dst, n.pick(", ", ",")...)
		}
		if first = false; n.json {
			dst = append(appendJSONString(dst, field.Name), ':')
		} else {
			dst = append(appendPrintable(dst, field.Name), " = "...)
		}
		dst = n.part(dst, v.Field(field), depth+1)
	}
	return dst, first
}

func (n *notation) elements(dst []byte, v debuginfo.Value, depth int) []byte {
	dst = append(dst, n.pick("{", "[")...)
	for i, missing := int64(0), 0; i < v.Type.Count && v.Type.Size > 0; i++ {
		element := v.Index(i)
		if missing++; element.Presence() == debuginfo.Present {
			missing = 0
		}
		if missing > maxMissing || n.parts > maxParts {
			dst = append(dst, n.pick("...", "")...)
			break
		}
		if i > 0 {
			dst = append(dst, n.pick(", ", ",")...)
		}
		dst = n.part(dst, element, depth+1)
	}
	return append(dst, n.pick("}", "]")...)
}

// text shows collected characters, with their address if v is a pointer.
func (n *notation) text(dst []byte, v debuginfo.Value, text []byte, whole bool) []byte {
	pointer := v.Type.Kind == debuginfo.Pointer
	if whole && !pointer {
		return appendQuoted(dst, text, n.json)
	}
	dst = append(dst, n.pick("", "{")...)
	if pointer {
		addr, _ := v.Word()
		dst = append(appendAddress(append(dst, n.pick("", `"address":"`)...), addr), n.pick(" ", `",`)...)
	}
	dst = appendQuoted(append(dst, n.pick("", `"text":`)...), text, n.json)
	if !whole {
		dst = append(dst, n.pick("...", `,"partial":true`)...)
	}
	return append(dst, n.pick("", "}")...)
}

func (n *notation) scalar(dst []byte, v debuginfo.Value, data []byte) []byte {
	t := v.Type
	word, small := v.Word()
	switch {
	case t.Kind == debuginfo.Opaque:
		dst = append(dst, n.pick("<bytes ", `{"bytes":"`)...)
		return append(hex.AppendEncode(dst, data), n.pick(">", `"}`)...)
	case t.Kind == debuginfo.Float:
		return n.float(dst, data)
	case !small:
		return n.wide(dst, data, t.Signed)
	case t.Kind == debuginfo.Pointer:
		return n.quote(appendAddress(n.quote(dst), word))
	case t.Kind == debuginfo.Boolean && word <= 1:
		return strconv.AppendBool(dst, word == 1)
	case t.Kind == debuginfo.Enumeration && t.Names[word] != "" && n.json:
		return appendJSONString(dst, t.Names[word])
	case t.Kind == debuginfo.Enumeration && t.Names[word] != "":
		return appendPrintable(dst, t.Names[word])
	case t.Kind == debuginfo.Character && !n.json && word >= ' ' && word <= '~':
		return strconv.AppendQuoteRune(append(strconv.AppendUint(dst, word, 10), ' '), rune(word))
	}
	return n.integer(dst, word, t.Signed)
}

// integer makes a JSON string of what a double would round.
func (n *notation) integer(dst []byte, word uint64, signed bool) []byte {
	sign := ""
	if signed && int64(word) < 0 {
		sign, word = "-", -word
	}
	if word > maxExact {
		return n.quote(strconv.AppendUint(append(n.quote(dst), sign...), word, 10))
	}
	return strconv.AppendUint(append(dst, sign...), word, 10)
}

func (n *notation) wide(dst, data []byte, signed bool) []byte {
	data = slices.Clone(data)
	slices.Reverse(data)
	value := new(big.Int).SetBytes(data)
	if signed && data[0] >= 0x80 {
		value.Sub(value, new(big.Int).Lsh(big.NewInt(1), uint(8*len(data))))
	}
	if value.IsInt64() {
		return n.integer(dst, uint64(value.Int64()), true)
	}
	return n.quote(value.Append(n.quote(dst), 10))
}

func (n *notation) float(dst, data []byte) []byte {
	var value float64
	switch len(data) {
	case 4:
		value = float64(math.Float32frombits(le.Uint32(data)))
	case 8:
		value = math.Float64frombits(le.Uint64(data))
	default:
		return n.extended(dst, le.Uint64(data), le.Uint16(data[8:]))
	}
	return n.double(dst, value, 8*len(data))
}

func (n *notation) double(dst []byte, value float64, bits int) []byte {
	switch {
	case math.IsNaN(value):
		return append(dst, n.pick("nan", `"nan"`)...)
	case math.IsInf(value, 1):
		return append(dst, n.pick("inf", `"inf"`)...)
	case math.IsInf(value, -1):
		return append(dst, n.pick("-inf", `"-inf"`)...)
	case math.Abs(value) >= 1e-4 && math.Abs(value) < 1e15:
		return strconv.AppendFloat(dst, value, 'f', -1, bits)
	}
	return strconv.AppendFloat(dst, value, 'g', -1, bits)
}

// extended shows an x87 number. JSON has it as a string unless a double holds it exactly.
func (n *notation) extended(dst []byte, fraction uint64, top uint16) []byte {
	const bias, special = 16383 + 63, 0x7fff
	value := new(big.Float).SetUint64(fraction)
	switch exponent := int(top & special); {
	case exponent == special && fraction<<1 != 0:
		return n.double(dst, math.NaN(), 64)
	case exponent == special:
		value.SetInf(false)
	default:
		value.SetMantExp(value, max(exponent, 1)-bias)
	}
	if top > special {
		value.Neg(value)
	}
	if double, accuracy := value.Float64(); accuracy == big.Exact {
		return n.double(dst, double, 64)
	}
	return n.quote(value.Append(n.quote(dst), 'g', -1))
}
