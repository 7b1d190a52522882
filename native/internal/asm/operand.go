// Package asm assembles the x86-64 instructions that probes are made of.
//
// An instruction is a value, written with its destination first: Add.Q(RAX, Imm(8)).
// Opcodes and encodings follow the Intel SDM, volume 2.
package asm

// Operand is a Reg, XMM, Segment, Mem or Imm. Operands can be compared with ==.
type Operand interface{ operand() }

// Reg is a general register. The instruction says how much of it is meant.
type Reg uint8

// The general registers, in the processor's order. The zero Reg is none.
const (
	RAX Reg = iota + 1
	RCX
	RDX
	RBX
	RSP
	RBP
	RSI
	RDI
	R8
	R9
	R10
	R11
	R12
	R13
	R14
	R15
)

func (r Reg) number() byte { return byte(r - 1) }

// At is the memory at an offset from r.
func (r Reg) At(offset int) Mem { return Mem{Base: r}.Plus(offset) }

// XMM is a vector register, of which only the low 128 bits are read or changed.
type XMM uint8

// Segment is a segment register.
type Segment uint8

// The segment registers. The zero Segment is none.
const (
	ES Segment = iota + 1
	CS
	SS
	DS
	FS
	GS
)

// At is the memory at an offset from the base of FS or GS.
func (s Segment) At(offset int) Mem { return Mem{Segment: s}.Plus(offset) }

// Mem is the memory at Base + Index<<Shift + Offset. Each part may be left out.
type Mem struct {
	Segment     Segment
	Base, Index Reg
	Shift       uint8
	Offset      int64
}

// Plus is the memory that many bytes further on.
func (m Mem) Plus(offset int) Mem {
	m.Offset += int64(offset)
	return m
}

// Indexed adds index<<shift to the address.
func (m Mem) Indexed(index Reg, shift uint8) Mem {
	m.Index, m.Shift = index, shift
	return m
}

// Imm is a constant. Only a Mov to a register takes one that is not Narrow.
type Imm int64

// Narrow reports whether i is the sign extension of 32 bits.
func (i Imm) Narrow() bool { return i == Imm(int32(i)) }

func (i Imm) tiny() bool { return i == Imm(int8(i)) }

func (Reg) operand()     {}
func (XMM) operand()     {}
func (Segment) operand() {}
func (Mem) operand()     {}
func (Imm) operand()     {}
