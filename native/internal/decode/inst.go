// Package decode finds the length of an x86-64 instruction and the parts of it
// that depend on its address.
//
// [Decode] is fast enough to sweep a whole module. It knows the shape of each
// opcode but not its meaning, so it accepts some encodings that a processor
// rejects. [Certain] checks it against x86asm before an instruction is moved.
// All functions are safe on any input and for concurrent use.
package decode

import (
	"errors"
	"strconv"
)

// MaxLen is the length of the longest instruction that a processor accepts.
const MaxLen = 15

var (
	// ErrTruncated means that the bytes end before the instruction does.
	ErrTruncated = errors.New("truncated instruction")
	// ErrInvalid means that the bytes are no known 64-bit instruction.
	ErrInvalid = errors.New("invalid instruction")
)

// Kind says how an instruction passes control on.
type Kind uint8

// The kinds of instruction.
const (
	Plain        Kind = iota // falls through
	Nop                      // any form of nop, but not endbr64 or pause
	Jump                     // direct jmp
	CondJump                 // jcc
	Loop                     // loop, loope, loopne, jrcxz and jecxz
	Call                     // direct call
	IndirectJump             // near jmp through a register or memory
	IndirectCall             // near call through a register or memory
	Return                   // near ret, with or without an immediate
	Syscall                  // syscall
	Trap                     // int3, ud0, ud1, ud2 and hlt
	Fixed                    // has a known length, but must never be moved
)

var kindNames = [...]string{
	"Plain", "Nop", "Jump", "CondJump", "Loop", "Call",
	"IndirectJump", "IndirectCall", "Return", "Syscall", "Trap", "Fixed",
}

func (k Kind) String() string {
	if int(k) < len(kindNames) {
		return kindNames[k]
	}
	return "Kind(" + strconv.Itoa(int(k)) + ")"
}

// Inst describes one instruction. Offsets count from its first byte.
type Inst struct {
	Len  int
	Kind Kind
	// Rel is a direct branch's target minus the end of the instruction. It is
	// also set for a Fixed instruction with a relative target, such as xbegin.
	Rel int64
	// Cond is the low nibble of a CondJump's opcode.
	Cond uint8
	// ModRM is the offset of the ModRM byte, or 0 if there is none.
	ModRM int
	// RIPDisp is the offset of the 32-bit displacement of a RIP-relative
	// operand, or 0 if there is none.
	RIPDisp int
}
