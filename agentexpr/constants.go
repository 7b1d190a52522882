package agentexpr

import (
	"encoding/binary"
	"fmt"
	"slices"
)

// MapConstants returns a copy of the bytecode in which each constant that is wide enough for an
// address has been through replace. at is the offset of the constant's instruction.
func MapConstants(code []byte, replace func(at int, value uint64) uint64) ([]byte, error) {
	out := slices.Clone(code)
	for at := 0; at < len(code); {
		in, length, err := decodeOne(code[at:])
		if err != nil {
			return nil, err
		}
		switch rest := code[at+length:]; opcode(code[at]) {
		case opConst:
			binary.BigEndian.PutUint64(out[at+1:], replace(at, in.n))
		case opConst32:
			widen := func(n uint64) uint64 { return uint64(uint32(n)) }
			if len(rest) >= 2 && opcode(rest[0]) == opExt && rest[1] == 32 { // how GDB spells a kernel address
				widen = func(n uint64) uint64 { return uint64(int32(n)) }
			}
			value := replace(at, widen(in.n))
			if widen(value) != value {
				return nil, fmt.Errorf("%#x does not fit the 32 bits that the expression has for it", value)
			}
			binary.BigEndian.PutUint32(out[at+1:], uint32(value))
		}
		at += length
	}
	return out, nil
}

// Bases returns the offsets of the constants that are the first term of an address which is read.
// That is how GDB spells a variable, or a part of one. It stops at anything malformed.
func Bases(code []byte) map[int]bool {
	const other = -1
	bases, atTarget := map[int]bool{}, map[int][]int{}
	var stack []int // the offset of each value's first term
	for at := 0; at < len(code); {
		if joined, ok := atTarget[at]; ok {
			stack = joined
		}
		in, length, err := decodeOne(code[at:])
		needs, leaves := in.effect()
		if err != nil || needs > len(stack) || len(stack) > maxDepth {
			break
		}
		first := other
		if needs > 0 {
			first = stack[len(stack)-needs]
		}
		stack = append(stack[:len(stack)-needs], slices.Repeat([]int{other}, leaves)...)
		if first != other && (in.op == opRef || in.traces()) {
			bases[first] = true
		}
		switch in.op {
		case opConst:
			stack[len(stack)-1] = at
		case opAdd, opSub, opExt, opZeroExt, opTraceQuick, opSetv:
			stack[len(stack)-1] = first
		case opGoto, opIfGoto:
			atTarget[int(in.n)] = slices.Clone(stack)
		default:
		}
		at += length
	}
	return bases
}
