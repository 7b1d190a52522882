package agentexpr

import (
	"encoding/binary"
	"errors"
	"fmt"
)

var errMalformed = errors.New("malformed agent expression")

// maxLength is as far as a jump can reach.
const maxLength = 1 << 16

// decode parses bytecode. Opcodes that differ only in a width become one, and a label
// precedes each instruction that is jumped to.
func decode(code []byte) (expression, error) {
	if len(code) > maxLength {
		return nil, fmt.Errorf("an expression has %d bytes of bytecode, and the limit is %d; split it", len(code), maxLength)
	}
	var e expression
	targets := map[uint64]bool{}
	for at := uint64(0); at < uint64(len(code)); {
		if targets[at] {
			delete(targets, at)
			e = append(e, inst{op: opLabel, n: at})
		}
		in, length, err := decodeOne(code[at:])
		if err != nil {
			return nil, err
		}
		if in.jumps() {
			if in.n <= at {
				return nil, errors.New("an expression loops, so a hit might never end; collect its parts instead")
			}
			targets[in.n] = true
		}
		e, at = append(e, in), at+uint64(length)
	}
	if len(targets) > 0 {
		return nil, fmt.Errorf("%w: a jump leads to no instruction", errMalformed)
	}
	return e, nil
}

func decodeOne(code []byte) (in inst, length int, err error) {
	in.op = opcode(code[0])
	form := &forms[in.op]
	if in.op == 0x01 || opRef64 < in.op && in.op < opIfGoto {
		return in, 0, errors.New("floating point cannot be evaluated at a tracepoint; collect the operands instead")
	}
	if form.name == "" || in.op >= opLabel {
		return in, 0, fmt.Errorf("%w: unknown opcode %#02x", errMalformed, code[0])
	}
	length = 1 + form.operandBytes
	if length > len(code) {
		return in, 0, fmt.Errorf("%w: %s is cut short", errMalformed, form.name)
	}
	for _, b := range code[1:length] {
		in.n = in.n<<8 | uint64(b)
	}
	switch in.op {
	case opConst8, opConst16, opConst32:
		in.op = opConst
	case opRef8, opRef16, opRef32, opRef64:
		in.op, in.n = opRef, 1<<(in.op-opRef8)
	case opTrace16:
		in.op = opTraceQuick
	case opDup:
		in.op = opPick
	case opPrintf:
		rest := code[length:]
		if len(rest) < 2 || len(rest)-2 < int(binary.BigEndian.Uint16(rest)) {
			return in, 0, fmt.Errorf("%w: printf is cut short", errMalformed)
		}
		text := rest[2:][:binary.BigEndian.Uint16(rest)]
		length += 2 + len(text)
		in.format, err = parseFormat(string(text), int(in.n))
	}
	return in, length, err
}
