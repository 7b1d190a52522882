package flow

import (
	"iter"

	"github.com/tpserver/tpserver/native/internal/decode"
)

// Opcodes of the one-byte map that the analysis looks for.
const (
	opAddToRM    = 0x01
	opAddToReg   = 0x03
	opAddImmAX   = 0x05
	opCmpImmAL   = 0x3c
	opCmpImmAX   = 0x3d
	opPop        = 0x58 // plus the register
	opMovsxd     = 0x63
	opPushImm    = 0x68
	opArithImm8  = 0x80 // the reg field selects the operation
	opArithImm   = 0x81
	opArithSImm8 = 0x83
	opMovToRM    = 0x89
	opMovToReg   = 0x8b
	opLea        = 0x8d
	opMovImm     = 0xb8 // plus the register
	opMovImmRM   = 0xc7
	opInt3       = 0xcc
)

const (
	noRegister  = -1
	rexB        = 1
	rexX        = 2
	rexR        = 4
	rexPrefixes = 0x40
)

// An instruction is a decoded instruction at its address.
type instruction struct {
	decode.Inst
	addr uint64
	code []byte // starts with the instruction, and may go on past it
}

// instructions decodes code, which is at addr, from its start. A byte that
// starts no instruction is yielded as an invalid one and skipped. The value
// yielded is overwritten by the next.
func instructions(addr uint64, code []byte) iter.Seq[*instruction] {
	return func(yield func(*instruction) bool) {
		var in instruction
		for offset := 0; offset < len(code); offset += max(in.Len, 1) {
			in.addr, in.code = addr+uint64(offset), code[offset:]
			_ = in.Reset(in.code) // An error leaves it invalid.
			if !yield(&in) {
				return
			}
		}
	}
}

// instructionAt decodes one instruction that must end by limit.
func (m *module) instructionAt(addr, limit uint64) instruction {
	code := m.code(span{addr, limit})
	in, _ := decode.Decode(code)
	return instruction{in, addr, code}
}

func (in *instruction) valid() bool    { return in.Len != 0 }
func (in *instruction) end() uint64    { return in.addr + uint64(in.Len) }
func (in *instruction) target() uint64 { return in.end() + uint64(in.Rel) }

// ripTarget returns the address of the operand. RIPDisp must be set.
func (in *instruction) ripTarget() uint64 {
	return in.end() + uint64(int32(le.Uint32(in.code[in.RIPDisp:])))
}

func (in *instruction) isInt3() bool    { return in.Kind == decode.Trap && in.code[0] == opInt3 }
func (in *instruction) isPadding() bool { return in.Kind == decode.Nop || in.isInt3() }

// isZeros reports whether the instruction is 00 00, which is common in data and
// which no compiler emits.
func (in *instruction) isZeros() bool { return in.Len == 2 && in.code[0]|in.code[1] == 0 }

// stops reports whether control never falls through. It does after int3, once
// the signal has been handled.
func (in *instruction) stops() bool {
	switch in.Kind {
	case decode.Jump, decode.IndirectJump, decode.Return:
		return true
	}
	return in.Kind == decode.Trap && !in.isInt3()
}

// endsBlock reports whether registers set before the instruction say nothing
// about the one after it.
func (in *instruction) endsBlock() bool {
	return in.stops() || in.Kind == decode.Call || in.Kind == decode.IndirectCall
}

// opcode returns the first byte after the prefixes, and the REX prefix or 0.
func (in *instruction) opcode() (op, rex byte) {
	for _, b := range in.code[:in.Len] {
		switch {
		case b&0xf0 == rexPrefixes:
			rex = b
		case b&0xe7 == 0x26, b&0xfc == 0x64, b == 0xf0, b&0xfe == 0xf2:
			rex = 0
		default:
			return b, rex
		}
	}
	return 0, 0
}

// immediate returns the constant that a mov, push or add uses, if it is wide
// enough to be an address.
func (in *instruction) immediate() (uint64, bool) {
	op, _ := in.opcode()
	switch {
	case in.Len == 10 && op&^7 == opMovImm:
		return le.Uint64(in.code[2:]), true
	case op&^7 == opMovImm, op == opMovImmRM, op == opPushImm, op == opAddImmAX, op == opArithImm:
		return in.immediate32()
	}
	return 0, false
}

// immediate32 returns the 32-bit immediate of an opcode that has one, unless an
// operand-size prefix shortens it.
func (in *instruction) immediate32() (uint64, bool) {
	if in.Len < 5 || in.code[0] == 0x66 {
		return 0, false
	}
	return uint64(int32(le.Uint32(in.code[in.Len-4:]))), true
}

// comparedWith returns the constant of a cmp.
func (in *instruction) comparedWith() (uint64, bool) {
	const cmp = 7
	op, _ := in.opcode()
	switch isCmp := in.code[in.ModRM]>>3&7 == cmp; {
	case op == opCmpImmAL, isCmp && (op == opArithImm8 || op == opArithSImm8):
		return uint64(in.code[in.Len-1]), true
	case op == opCmpImmAX, isCmp && op == opArithImm:
		return in.immediate32()
	}
	return 0, false
}

// An operand is what a ModRM byte and its followers name. Registers have their
// hardware numbers.
type operand struct {
	reg    int  // the reg field
	memory bool // otherwise base is the operand itself
	base   int
	index  int
	scale  int
	disp   uint64
}

// operand parses the ModRM byte, which the instruction must have. It does not
// see the register extensions in VEX prefixes.
func (in *instruction) operand() operand {
	_, rex := in.opcode()
	extend := func(field, bit byte) int {
		if rex&bit != 0 {
			return int(field&7) + 8
		}
		return int(field & 7)
	}
	modrm, rest := in.code[in.ModRM], in.code[in.ModRM+1:in.Len]
	mod := modrm >> 6
	o := operand{reg: extend(modrm>>3, rexR), memory: mod != 3, base: extend(modrm, rexB), index: noRegister}
	if !o.memory || len(rest) == 0 {
		return o
	}
	if modrm&7 == 4 {
		sib := rest[0]
		rest = rest[1:]
		o.base, o.scale = extend(sib, rexB), 1<<(sib>>6)
		if index := extend(sib>>3, rexX); index != 4 {
			o.index = index
		}
	}
	if mod == 0 && o.base&7 == 5 {
		o.base = noRegister
	}
	if mod == 1 {
		o.disp = uint64(int8(rest[0]))
	} else if mod == 2 || o.base == noRegister {
		o.disp = uint64(int32(le.Uint32(rest)))
	}
	return o
}

// destination returns the register that the instruction sets, if it is one of
// the few with which compilers form a jump's target, and otherwise noRegister.
func (in *instruction) destination() int {
	switch op, rex := in.opcode(); {
	case op&^7 == opPop, op&^7 == opMovImm:
		return int(op&7 | rex&rexB<<3)
	case op == opAddToReg, op == opMovsxd, op == opMovToReg, op == opLea:
		return in.operand().reg
	case op == opAddImmAX:
		return 0
	case op == opAddToRM, op == opMovToRM, op == opArithImm && in.operand().reg&7 == 0:
		if o := in.operand(); !o.memory {
			return o.base
		}
	}
	return noRegister
}
