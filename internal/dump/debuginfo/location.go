package debuginfo

import (
	"bytes"
	"slices"

	"github.com/go-delve/delve/pkg/dwarf/leb128"
	"github.com/go-delve/delve/pkg/dwarf/op"

	"github.com/tpserver/tpserver/internal/amd64"
)

// Delve's evaluator is not used: it takes an unknown frame base and a missing piece for zero.

const (
	opAddrx = 0xa1
	// maxPieces bounds the size of an object that is not in one place.
	maxPieces = 4096
)

// step is an operation of a DWARF expression. Of each family, such as DW_OP_breg0 to
// DW_OP_breg31, only the most general is used.
type step struct {
	op       op.Opcode
	register uint64
	arg      uint64
	block    []byte
	// end is the offset of the next operation.
	end int
}

// location says where a variable is at one PC.
type location struct {
	steps          []step
	frameBase, cfa *location
}

// dwarfRegisters has GDB's numbers in the order of DWARF's (System V ABI, figure 3.36).
var dwarfRegisters = [...]int{
	amd64.RAX, amd64.RDX, amd64.RCX, amd64.RBX, amd64.RSI, amd64.RDI, amd64.RBP, amd64.RSP,
	amd64.R8, amd64.R9, amd64.R10, amd64.R11, amd64.R12, amd64.R13, amd64.R14, amd64.R15, amd64.RIP,
}

func (f *Snapshot) dwarfRegister(n uint64) []byte {
	if count := uint64(len(dwarfRegisters)); n >= count {
		return f.Register(amd64.XMM0 + int(min(n-count, 16)))
	}
	return f.Register(dwarfRegisters[n])
}

type operands struct{ *bytes.Buffer }

func (in operands) unsigned() uint64 {
	n, _ := leb128.DecodeUnsigned(in)
	return n
}

func (in operands) signed() uint64 {
	n, _ := leb128.DecodeSigned(in)
	return uint64(n)
}

func (in operands) fixed(size int, signed bool) uint64 {
	return extend(littleEndian(in.Next(size)), 8*int64(size), signed)
}

// decode returns nil for an expression that is damaged. It stops at an unknown operation.
func (u *unit) decode(code []byte, bias uint64) (steps []step) {
	in := operands{bytes.NewBuffer(code)}
	if !survive(func() {
		for in.Len() > 0 {
			s, known := u.decodeStep(in, bias)
			s.end = len(code) - in.Len()
			if steps = append(steps, s); !known {
				return
			}
		}
	}) {
		return nil
	}
	return steps
}

func (u *unit) decodeStep(in operands, bias uint64) (s step, known bool) {
	switch s.op = op.Opcode(in.fixed(1, false)); {
	case s.op >= op.DW_OP_lit0 && s.op <= op.DW_OP_lit31:
		s.op, s.arg = op.DW_OP_constu, uint64(s.op-op.DW_OP_lit0)
	case s.op >= op.DW_OP_const1u && s.op <= op.DW_OP_const8s:
		n := s.op - op.DW_OP_const1u
		s.op, s.arg = op.DW_OP_constu, in.fixed(1<<(n/2), n%2 == 1)
	case s.op >= op.DW_OP_reg0 && s.op <= op.DW_OP_reg31:
		s.op, s.register = op.DW_OP_regx, uint64(s.op-op.DW_OP_reg0)
	case s.op >= op.DW_OP_breg0 && s.op <= op.DW_OP_breg31:
		s.op, s.register, s.arg = op.DW_OP_bregx, uint64(s.op-op.DW_OP_breg0), in.signed()
	default:
		return u.decodeOperands(in, s.op, bias)
	}
	return s, true
}

func (u *unit) decodeOperands(in operands, code op.Opcode, bias uint64) (s step, known bool) {
	switch s.op = code; code {
	case op.DW_OP_addr:
		s.arg = in.fixed(8, false) + bias
	case opAddrx:
		addr, err := u.addresses().Get(in.unsigned())
		if err != nil {
			return s, false
		}
		s.op, s.arg = op.DW_OP_addr, addr+bias
	case op.DW_OP_consts:
		s.op, s.arg = op.DW_OP_constu, in.signed()
	case op.DW_OP_constu, op.DW_OP_plus_uconst, op.DW_OP_piece:
		s.arg = in.unsigned()
	case op.DW_OP_fbreg:
		s.arg = in.signed()
	case op.DW_OP_regx:
		s.register = in.unsigned()
	case op.DW_OP_bregx:
		s.register, s.arg = in.unsigned(), in.signed()
	case op.DW_OP_deref:
		s.op, s.arg = op.DW_OP_deref_size, 8
	case op.DW_OP_dup:
		s.op = op.DW_OP_pick
	case op.DW_OP_over:
		s.op, s.arg = op.DW_OP_pick, 1
	case op.DW_OP_deref_size, op.DW_OP_pick:
		s.arg = in.fixed(1, false)
	case op.DW_OP_skip, op.DW_OP_bra:
		s.arg = in.fixed(2, true)
	case op.DW_OP_implicit_value:
		s.block = in.Next(int(in.unsigned()))
	case op.DW_OP_call_frame_cfa, op.DW_OP_stack_value, op.DW_OP_nop:
	default:
		return s, stackEffects[s.op] != nil || binaryEffects[s.op] != nil
	}
	return s, true
}

// stackEffects change the top of a stack, which has at least three entries.
var stackEffects = map[op.Opcode]func(top []int64) (drop int){
	op.DW_OP_drop: func([]int64) int { return 1 },
	op.DW_OP_swap: func(s []int64) int { s[1], s[2] = s[2], s[1]; return 0 },
	op.DW_OP_rot:  func(s []int64) int { s[0], s[1], s[2] = s[2], s[0], s[1]; return 0 },
	op.DW_OP_abs:  func(s []int64) int { s[2] = max(s[2], -s[2]); return 0 },
	op.DW_OP_neg:  func(s []int64) int { s[2] = -s[2]; return 0 },
	op.DW_OP_not:  func(s []int64) int { s[2] = ^s[2]; return 0 },
}

var binaryEffects = map[op.Opcode]operator{
	op.DW_OP_plus: operators["+"].apply, op.DW_OP_minus: operators["-"].apply, op.DW_OP_mul: operators["*"].apply,
	op.DW_OP_div: operators["/"].apply, op.DW_OP_mod: operators["%"].apply,
	op.DW_OP_and: operators["&"].apply, op.DW_OP_or: operators["|"].apply, op.DW_OP_xor: operators["^"].apply,
	op.DW_OP_shl: operators["<<"].apply, op.DW_OP_shr: operators[">>"].apply, op.DW_OP_shra: operators[">>"].apply,
	op.DW_OP_eq: operators["=="].apply, op.DW_OP_ne: operators["!="].apply,
	op.DW_OP_lt: operators["<"].apply, op.DW_OP_le: operators["<="].apply,
	op.DW_OP_gt: operators[">"].apply, op.DW_OP_ge: operators[">="].apply,
}

// value puts an object together from its pieces.
func (l *location) value(f *Snapshot, t *Type) Value {
	isPiece := func(s step) bool { return s.op == op.DW_OP_piece }
	if !slices.ContainsFunc(l.steps, isPiece) {
		return l.piece(f, t, l.steps)
	}
	if t.Size > maxPieces {
		return f.absent(t, NotCollected)
	}
	whole := f.held(t, make([]byte, t.Size))
	whole.holes = slices.Repeat([]Presence{OptimizedOut}, int(t.Size))
	for at, steps := 0, l.steps; ; {
		i := slices.IndexFunc(steps, isPiece)
		if i < 0 {
			return whole
		}
		size := int(min(steps[i].arg, uint64(int(t.Size)-at)))
		piece := l.piece(f, &Type{Size: int64(size)}, steps[:i])
		known := copy(whole.data[at:], piece.prefix())
		for n := range size {
			if whole.holes[at+n] = Present; n >= known {
				whole.holes[at+n] = max(piece.missing, NotCollected)
			}
		}
		at, steps = at+size, steps[i+1:]
	}
}

func (l *location) piece(f *Snapshot, t *Type, steps []step) Value {
	if len(steps) == 0 {
		return f.absent(t, OptimizedOut)
	}
	last := steps[len(steps)-1]
	switch last.op {
	case op.DW_OP_regx:
		return f.held(t, f.dwarfRegister(last.register))
	case op.DW_OP_implicit_value:
		return f.held(t, last.block)
	}
	switch word, presence := l.run(f, steps); {
	case presence != Present:
		return f.absent(t, presence)
	case last.op == op.DW_OP_stack_value:
		return f.word(t, word)
	default:
		return f.at(t, word)
	}
}

// run computes an expression's value. One that needs what no frame can have, such as a
// register at the function's entry, is optimized out.
func (l *location) run(f *Snapshot, steps []step) (uint64, Presence) {
	// The entries below the bottom let an operation run before the check for underflow.
	const bottom, limit = 3, 64
	stack := make([]int64, bottom, limit)
	for i, budget := 0, 1000; i < len(steps); i, budget = i+1, budget-1 {
		s, top := &steps[i], len(stack)-1
		switch s.op {
		case op.DW_OP_addr, op.DW_OP_constu, op.DW_OP_regx, op.DW_OP_bregx, op.DW_OP_fbreg, op.DW_OP_call_frame_cfa:
			base, presence := l.base(f, s)
			if presence != Present {
				return 0, presence
			}
			stack = append(stack, int64(base+s.arg))
		case op.DW_OP_plus_uconst:
			stack[top] += int64(s.arg)
		case op.DW_OP_pick:
			if top-int(s.arg) < bottom {
				return 0, OptimizedOut
			}
			stack = append(stack, stack[top-int(s.arg)])
		case op.DW_OP_deref_size:
			data := f.read(uint64(stack[top]), int64(s.arg))
			if len(data) != int(s.arg) {
				return 0, NotCollected
			}
			stack[top] = int64(littleEndian(data))
		case op.DW_OP_skip, op.DW_OP_bra:
			taken, end := s.op == op.DW_OP_skip || stack[top] != 0, s.end+int(s.arg)
			if s.op == op.DW_OP_bra {
				stack = stack[:top]
			}
			if taken {
				if i = slices.IndexFunc(steps, func(s step) bool { return s.end == end }); i < 0 {
					return 0, OptimizedOut
				}
			}
		case op.DW_OP_stack_value, op.DW_OP_nop:
		default:
			drop, ok := apply(s.op, [3]int64(stack[top-2:]), stack[top-2:])
			if !ok {
				return 0, OptimizedOut
			}
			stack = stack[:len(stack)-drop]
		}
		if len(stack) < bottom || len(stack) == limit || budget == 0 {
			return 0, OptimizedOut
		}
	}
	if len(stack) == bottom {
		return 0, OptimizedOut
	}
	return uint64(stack[len(stack)-1]), Present
}

// apply stores what an operation makes of the top three entries.
func apply(code op.Opcode, top [3]int64, result []int64) (drop int, ok bool) {
	if effect := stackEffects[code]; effect != nil {
		drop, ok = effect(top[:]), true
	} else if effect := binaryEffects[code]; effect != nil {
		var word uint64
		word, ok = effect(uint64(top[1]), uint64(top[2]), code != op.DW_OP_shr && code != op.DW_OP_mod)
		top[1], drop = int64(word), 1
	}
	copy(result, top[:])
	return drop, ok
}

// base is what an operation adds its argument to.
func (l *location) base(f *Snapshot, s *step) (uint64, Presence) {
	var other *location
	switch s.op {
	case op.DW_OP_regx, op.DW_OP_bregx:
		if data := f.dwarfRegister(s.register); data != nil {
			return le.Uint64(data), Present
		}
	case op.DW_OP_fbreg:
		other = l.frameBase
	case op.DW_OP_call_frame_cfa:
		other = l.cfa
	default:
		return 0, Present
	}
	if other == nil || len(other.steps) == 0 {
		return 0, NotCollected
	}
	return other.run(f, other.steps)
}
