package asm

import (
	"errors"
	"math"
)

var errOperands = errors.New("no instruction takes these operands")

// A form is an opcode with a ModRM byte.
type form struct {
	// opcode has 0x0f in its high byte if it takes two.
	opcode uint16
	// digit fills the reg field if no operand does.
	digit  byte
	prefix byte
}

// The operations that have a single form.
var (
	unary = map[Op]form{
		Not: {0xf7, 2, 0}, Neg: {0xf7, 3, 0}, Mul: {0xf7, 4, 0}, Div: {0xf7, 6, 0}, Idiv: {0xf7, 7, 0},
		Rdpid: {0x0fc7, 7, 0xf3}, Rdfsbase: {0x0fae, 0, 0xf3}, Xsave: {0x0fae, 4, 0}, Fxsave: {0x0fae, 0, 0},
		Prefetch: {0x0f18, 1, 0}, Pop: {0x8f, 0, 0},
	}
	toRegister   = map[Op]uint16{Lea: 0x8d, Bsr: 0x0fbd, Lsl: 0x0f03}
	fromRegister = map[Op]uint16{Test: 0x85, Xadd: 0x0fc1, Cmpxchg: 0x0fb1}
	shiftDigits  = map[Op]byte{Shl: 4, Shr: 5, Sar: 7}
)

// An encoder appends instructions other than jumps to code.
type encoder struct {
	code []byte
	err  error
	// size is the operand size of the current instruction.
	size int
}

func (e *encoder) encode(in *Inst) {
	if e.size = in.size; in.locked {
		e.code = append(e.code, 0xf0)
	}
	dst, src := in.operands[0], in.operands[1]
	switch op := in.op; {
	case op == bare:
		e.code = append(e.code, in.bytes...)
	case op <= Cmp:
		e.arithmetic(byte(op), dst, src)
	case op == Mov:
		e.move(dst, src)
	case op == Movzx, op == Movsx:
		e.extend(op == Movsx, dst, src)
	case op == Imul:
		e.multiply(dst, src, in.operands[2])
	case op == Btc:
		e.modRM(form{opcode: 0x0fba, digit: 7}, nil, dst)
		e.constant(src, 1)
	case op == set:
		e.modRM(form{opcode: 0x0f90 + uint16(in.cond)}, nil, dst)
	case op == cmov:
		e.modRM(form{opcode: 0x0f40 + uint16(in.cond)}, dst, src)
	case op == movups:
		e.either(0x0f10, 0x0f11, dst, src)
	case shiftDigits[op] != 0 && src == RCX:
		e.modRM(form{opcode: e.sized(0xd3), digit: shiftDigits[op]}, nil, dst)
	case shiftDigits[op] != 0:
		e.modRM(form{opcode: e.sized(0xc1), digit: shiftDigits[op]}, nil, dst)
		e.constant(src, 1)
	case toRegister[op] != 0:
		e.modRM(form{opcode: toRegister[op]}, dst, src)
	case fromRegister[op] != 0:
		e.modRM(form{opcode: e.sized(fromRegister[op])}, src, dst)
	default:
		e.modRM(unary[op], nil, dst)
	}
}

// sized returns the variant of an opcode for the operand size. That for bytes is one less.
func (e *encoder) sized(opcode uint16) uint16 {
	if e.size == 1 {
		return opcode - 1
	}
	return opcode
}

// either encodes an operation that has one opcode to load and one to store.
func (e *encoder) either(load, store uint16, dst, src Operand) {
	if _, ok := src.(Mem); ok {
		e.modRM(form{opcode: load}, dst, src)
	} else {
		e.modRM(form{opcode: store}, src, dst)
	}
}

func (e *encoder) arithmetic(n byte, dst, src Operand) {
	switch imm, constant := src.(Imm); {
	case !constant:
		e.either(e.sized(uint16(n)<<3|3), e.sized(uint16(n)<<3|1), dst, src)
	case imm.tiny() && e.size > 1:
		e.modRM(form{opcode: 0x83, digit: n}, nil, dst)
		e.constant(src, 1)
	default:
		e.modRM(form{opcode: e.sized(0x81), digit: n}, nil, dst)
		e.constant(src, min(e.size, 4))
	}
}

func (e *encoder) move(dst, src Operand) {
	imm, constant := src.(Imm)
	r, toReg := dst.(Reg)
	switch _, segment := src.(Segment); {
	case segment:
		e.modRM(form{opcode: 0x8c}, src, dst)
	case !constant:
		e.either(e.sized(0x8b), e.sized(0x89), dst, src)
	case toReg && e.size >= 4 && (imm >= 0 || !imm.Narrow()):
		// Writing 32 bits clears the rest.
		if e.size = 4; uint64(imm) > math.MaxUint32 {
			e.size = 8
		}
		e.rex(0, 0, r.number(), false)
		e.code = append(e.code, 0xb8+r.number()&7)
		e.constant(src, e.size)
	default:
		e.modRM(form{opcode: e.sized(0xc7)}, nil, dst)
		e.constant(src, min(e.size, 4))
	}
}

func (e *encoder) extend(signed bool, dst, src Operand) {
	opcode := uint16(0x8b)
	switch {
	case e.size < 4 && signed:
		opcode = e.sized(0x0fbf)
	case e.size < 4:
		opcode = e.sized(0x0fb7)
	case e.size == 4 && signed:
		opcode = 0x63
	}
	if signed || e.size < 4 { // REX.W also makes a byte register the low one
		e.size = 8
	}
	e.modRM(form{opcode: opcode}, dst, src)
}

func (e *encoder) multiply(dst, src, factor Operand) {
	if factor == nil {
		e.modRM(form{opcode: 0x0faf}, dst, src)
		return
	}
	e.modRM(form{opcode: 0x69}, dst, src)
	e.constant(factor, 4)
}

// constant appends an immediate operand of that many bytes.
func (e *encoder) constant(o Operand, bytes int) {
	imm, ok := o.(Imm)
	// One that is narrower than the operation is sign-extended, so it must fit as signed.
	rest := imm >> (8*bytes - 1)
	if !ok || rest != 0 && rest != -1 && (rest != 1 || bytes < e.size) {
		e.err = errOperands
	}
	e.little(int64(imm), bytes)
}

func (e *encoder) little(n int64, bytes int) {
	for i := range bytes {
		e.code = append(e.code, byte(n>>(8*i)))
	}
}

func (e *encoder) rex(reg, index, base byte, needed bool) {
	bits := reg>>3<<2 | index>>3<<1 | base>>3
	if e.size == 8 {
		bits |= 8
	}
	if bits != 0 || needed {
		e.code = append(e.code, 0x40|bits)
	}
}

// modRM appends all of an instruction but its constant (SDM volume 2, section 2.1).
func (e *encoder) modRM(f form, reg, rm Operand) {
	field := f.digit
	switch reg := reg.(type) {
	case Reg:
		field = reg.number()
	case XMM:
		field = byte(reg)
	case Segment:
		field = byte(reg - ES)
	case Mem, Imm:
		e.err = errOperands
	}
	m, inMemory := rm.(Mem)
	direct, isReg := rm.(Reg)
	if !inMemory && !isReg || m.Index == RSP || !Imm(m.Offset).Narrow() {
		e.err = errOperands
	}
	if m.Segment != 0 {
		e.code = append(e.code, 0x64+byte(m.Segment-FS))
	}
	if e.size == 2 {
		e.code = append(e.code, 0x66)
	}
	if f.prefix != 0 {
		e.code = append(e.code, f.prefix)
	}
	// Without REX, the byte registers from 4 to 7 are ah to bh.
	named, _ := reg.(Reg)
	e.rex(field, max(m.Index, RAX).number(), max(m.Base, direct, RAX).number(), e.size == 1 && max(named, direct) >= RSP)
	if f.opcode > 0xff {
		e.code = append(e.code, byte(f.opcode>>8))
	}
	e.code = append(e.code, byte(f.opcode))
	if inMemory {
		e.address(field&7<<3, m)
	} else {
		e.code = append(e.code, 0xc0|field&7<<3|direct.number()&7)
	}
}

func (e *encoder) address(field byte, m Mem) {
	// As an index, rsp's number means none. As a base without an offset, so does rbp's.
	const hasSIB, noIndex, noBase = 4, 4, 5
	base, index := m.Base.number()&7, byte(noIndex)
	mode, bytes := byte(0x80), 4
	switch {
	case m.Base == 0:
		base, mode = noBase, 0
	case m.Offset == 0 && base != noBase:
		mode, bytes = 0, 0
	case Imm(m.Offset).tiny():
		mode, bytes = 0x40, 1
	}
	if m.Index != 0 {
		index = m.Index.number() & 7
	}
	if m.Index != 0 || m.Base == 0 || base == hasSIB {
		e.code = append(e.code, mode|field|hasSIB, m.Shift<<6|index<<3|base)
	} else {
		e.code = append(e.code, mode|field|base)
	}
	e.little(m.Offset, bytes)
}
