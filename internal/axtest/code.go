// Package axtest supports tests of agent expressions and of the code generated from them.
//
// A property test draws a definition and a Machine from a Generator, runs the generated code
// on one buffer and the interpreter on another, and compares the Outcome of the two.
package axtest

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// opcodes is indexed by opcode (GDB manual, "Bytecode Descriptions"). A digit after a colon is
// the size of the operand. The list is kept apart from the decoder's, so that each checks the other.
var opcodes = strings.Fields(`- float add sub mul div_signed div_unsigned rem_signed rem_unsigned lsh rsh_signed
	rsh_unsigned trace trace_quick:1 log_not bit_and bit_or bit_xor bit_not equal less_signed less_unsigned ext:1
	ref8 ref16 ref32 ref64 ref_float ref_double ref_long_double l_to_d d_to_l if_goto:2 goto:2
	const8:1 const16:2 const32:4 const64:8 reg:2 end dup pop zero_ext:1 swap getv:2 setv:2 tracev:2
	tracenz trace16:2 - pick:1 rot printf:1`)

// Assemble turns text such as "reg 5; if_goto yes; const8 0; end; yes:; const8 1; end" into
// bytecode. It panics on a mistake, which is one in the test.
func Assemble(text string) []byte {
	var code []byte
	labels, jumps := map[string]int{}, map[int]string{}
	for statement := range strings.SplitSeq(text, ";") {
		name, operand, _ := strings.Cut(strings.TrimSpace(statement), " ")
		if label, ok := strings.CutSuffix(name, ":"); ok || name == "" {
			labels[label] = len(code)
			continue
		}
		opcode := slices.IndexFunc(opcodes, func(entry string) bool { return entry == name || strings.HasPrefix(entry, name+":") })
		if opcode < 0 {
			panic(fmt.Sprintf("no opcode %q", name))
		}
		code = append(code, byte(opcode))
		if strings.HasSuffix(name, "goto") {
			jumps[len(code)], operand = operand, "0"
		}
		if _, digit, ok := strings.Cut(opcodes[opcode], ":"); ok {
			code = append(code, binary.BigEndian.AppendUint64(nil, number(operand))['8'-digit[0]:]...)
		}
	}
	for at, label := range jumps {
		target, ok := labels[label]
		if !ok {
			target = int(number(label))
		}
		binary.BigEndian.PutUint16(code[at:], uint16(target))
	}
	return code
}

func number(text string) uint64 {
	digits, negative := strings.CutPrefix(text, "-")
	n, err := strconv.ParseUint(digits, 0, 64)
	if err != nil {
		panic(err)
	}
	if negative {
		return -n
	}
	return n
}
