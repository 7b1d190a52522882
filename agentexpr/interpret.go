package agentexpr

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/tpserver/tpserver/internal/ir"
)

var errDivision = errors.New("division by zero")

// unreadableError holds the first address that could not be read.
type unreadableError uint64

func (e unreadableError) Error() string {
	return fmt.Sprintf("cannot access memory at address %#x", uint64(e))
}

// interpreter runs verified expressions.
type interpreter struct {
	machine Machine
	stack   []uint64
	// effect runs the instructions that do more than compute.
	effect func(*inst) error
}

func (t *interpreter) push(v uint64) { t.stack = append(t.stack, v) }
func (t *interpreter) top() *uint64  { return &t.stack[len(t.stack)-1] }

func (t *interpreter) pop() uint64 {
	v := *t.top()
	t.stack = t.stack[:len(t.stack)-1]
	return v
}

// run returns the value on top at the end, if any, or the fault that came first.
func (t *interpreter) run(e expression) (uint64, error) {
	t.stack = t.stack[:0]
	for pc := 0; e[pc].op != opEnd; pc++ {
		in := &e[pc]
		switch {
		case in.op == opGoto, in.op == opIfGoto && t.pop() != 0:
			for e[pc].op != opLabel || e[pc].n != in.n {
				pc++
			}
		case in.op != opIfGoto:
			if err := t.step(in); err != nil {
				return 0, err
			}
		}
	}
	if len(t.stack) == 0 {
		return 0, nil
	}
	return *t.top(), nil
}

func (t *interpreter) step(in *inst) error {
	switch in.op {
	case opLabel:
	case opConst:
		t.push(in.n)
	case opReg:
		t.push(*t.machine.Registers().Word(int(in.n)))
	case opRef:
		var word [8]byte
		_, err := t.read(*t.top(), word[:in.n])
		*t.top() = binary.LittleEndian.Uint64(word[:])
		return err
	case opLogNot:
		*t.top() = truth(*t.top() == 0)
	case opBitNot:
		*t.top() = ^*t.top()
	case opExt:
		unused := 64 - min(in.n, 64)
		*t.top() = uint64(int64(*t.top()<<unused) >> unused)
	case opZeroExt:
		*t.top() &= 1<<in.n - 1
	case opPop, opPick, opSwap, opRot:
		t.stack = shuffle(t.stack, in)
	default:
		if forms[in.op].needs != 2 || forms[in.op].leaves != 1 {
			return t.effect(in)
		}
		b := t.pop()
		if in.divides() && b == 0 {
			return errDivision
		}
		*t.top() = arithmetic(in.op, *t.top(), b)
	}
	return nil
}

// shuffle applies an instruction that only rearranges the stack.
func shuffle[T any](stack []T, in *inst) []T {
	top := len(stack) - 1
	switch in.op {
	case opPop:
		return stack[:top]
	case opPick:
		return append(stack, stack[top-int(in.n)])
	case opSwap:
		stack[top-1], stack[top] = stack[top], stack[top-1]
	case opRot:
		stack[top-2], stack[top-1], stack[top] = stack[top], stack[top-2], stack[top-1]
	}
	return stack
}

func arithmetic(op opcode, a, b uint64) uint64 {
	switch op {
	case opAdd:
		return a + b
	case opSub:
		return a - b
	case opMul:
		return a * b
	case opDivSigned:
		return uint64(int64(a) / int64(b))
	case opDivUnsigned:
		return a / b
	case opRemSigned:
		return uint64(int64(a) % int64(b))
	case opRemUnsigned:
		return a % b
	case opLsh:
		return a << (b & 63)
	case opRshSigned:
		return uint64(int64(a) >> (b & 63))
	case opRshUnsigned:
		return a >> (b & 63)
	case opBitAnd:
		return a & b
	case opBitOr:
		return a | b
	case opBitXor:
		return a ^ b
	case opEqual:
		return truth(a == b)
	case opLessSigned:
		return truth(int64(a) < int64(b))
	}
	return truth(a < b)
}

func truth(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}

// read returns the part of buf that it could fill, with an error if that is not all.
func (t *interpreter) read(addr uint64, buf []byte) ([]byte, error) {
	n := 0
	if addr >= ir.NullPage {
		n = t.machine.ReadMemory(addr, buf)
	}
	if n < len(buf) {
		return buf[:n], unreadableError(addr + uint64(n))
	}
	return buf, nil
}
