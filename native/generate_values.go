package native

import (
	"slices"

	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/native/internal/asm"
)

// generalRegisters and segmentRegisters are in GDB's order.
var (
	generalRegisters = [...]asm.Reg{
		asm.RAX, asm.RBX, asm.RCX, asm.RDX, asm.RSI, asm.RDI, asm.RBP, asm.RSP,
		asm.R8, asm.R9, asm.R10, asm.R11, asm.R12, asm.R13, asm.R14, asm.R15,
	}
	segmentRegisters = [...]asm.Segment{asm.CS, asm.SS, asm.DS, asm.ES, asm.FS, asm.GS}
)

// valueRegisters hold values. Those that programs read least often come first.
var valueRegisters = [...]asm.Reg{
	asm.R10, asm.R9, asm.R8, asm.R15, asm.R14, asm.R13, asm.R12, asm.RBX, asm.RBP, asm.RSI, asm.RDI,
}

// spill names a word of the stack frame that holds values once the registers are used up.
type spill int

// allocate gives each value a home for its whole life.
func (g *generator) allocate() {
	code := g.Program.Code
	lives := ir.Lifetimes(code, g.Program.Values)
	g.homes = make([]int, len(lives))
	var freeAt []int // by place
	for i := range code {
		value := code[i].Dst
		if value == 0 || lives[value].From != i {
			continue
		}
		place := slices.IndexFunc(freeAt, func(at int) bool { return at <= i })
		// Where the first operand dies, its register saves a move.
		if a := code[i].A; a.Kind == ir.Temp && lives[a.N].To == i && g.homes[a.N] < len(valueRegisters) {
			place = g.homes[a.N]
		}
		if place < 0 {
			place, freeAt = len(freeAt), append(freeAt, 0)
		}
		g.homes[value], freeAt[place] = place, lives[value].To
	}
}

func (g *generator) value(n int) asm.Operand {
	if place := g.homes[n]; place >= len(valueRegisters) {
		return g.stack.word(spill(place))
	}
	return valueRegisters[g.homes[n]]
}

// home returns where an instruction's result goes, which is rax if nobody needs it.
// The operands must have been found before.
func (g *generator) home(in *ir.Inst) asm.Operand {
	if in.Dst == 0 {
		return rax
	}
	if r, ok := g.value(in.Dst).(asm.Reg); ok {
		g.borrow(r)
	}
	return g.value(in.Dst)
}

// workplace returns the register in which to compute a result for dst.
func workplace(dst asm.Operand) asm.Reg {
	if r, ok := dst.(asm.Reg); ok {
		return r
	}
	return rax
}

// operand returns a register other than rax, a word of the stack frame, or a constant of any
// width. It may emit code that changes rax and the flags.
func (g *generator) operand(o ir.Operand) asm.Operand {
	switch {
	case o.Kind == ir.Constant:
		return asm.Imm(o.N)
	case o.Kind == ir.Temp:
		return g.value(int(o.N))
	case o.N == amd64.OrigRAX:
		return asm.Imm(-1) // a probe never runs inside a system call
	case o.N == amd64.GSBase:
		return asm.Imm(0) // a thread has a writer's block only if the program leaves gs alone
	case o.N == amd64.FSBase:
		return g.stack.word(o) // filled by guard
	case o.N < amd64.RIP && o.N != amd64.RSP:
		return g.stack.original(generalRegisters[o.N])
	}
	g.fetchRegister(int(o.N))
	word := g.stack.word(o)
	g.emit(asm.Mov.Q(word, rax))
	return word
}

// fetchRegister puts the program's rsp, flags or segment register in rax.
func (g *generator) fetchRegister(n int) {
	switch n {
	case amd64.RSP:
		g.emit(asm.Lea.Q(rax, g.stack.programSP()))
	case amd64.EFLAGS:
		g.stack.pushes = true
		g.emit(restoreFlags()...)
		g.emit(asm.Pushf, asm.Pop.L(rax))
	default:
		g.emit(asm.Mov.L(rax, segmentRegisters[n-amd64.CS]))
	}
}

// move copies 64 bits. It changes rax if one instruction cannot do it.
func (g *generator) move(dst, src asm.Operand) {
	if dst == src {
		return
	}
	if _, ok := dst.(asm.Mem); ok && !direct(src) {
		src = g.inRegister(src, rax)
	}
	g.emit(asm.Mov.Q(dst, src))
}

// direct reports whether o can be the source of an instruction whose destination is memory.
func direct(o asm.Operand) bool {
	_, inMemory := o.(asm.Mem)
	return !inMemory && !wide(o)
}

func wide(o asm.Operand) bool {
	imm, ok := o.(asm.Imm)
	return ok && !imm.Narrow()
}

// inRegister returns o if it is a register, and otherwise loads it into spare.
func (g *generator) inRegister(o asm.Operand, spare asm.Reg) asm.Reg {
	if r, ok := o.(asm.Reg); ok {
		return r
	}
	g.borrow(spare)
	g.emit(asm.Mov.Q(spare, o))
	return spare
}

// apply emits dst = dst op src. A wide constant goes through rax, or rdx if dst needs rax.
func (g *generator) apply(op asm.Op, dst, src asm.Operand) {
	m, inMemory := dst.(asm.Mem)
	if wide(src) || inMemory && !direct(src) {
		spare := rax
		if dst == rax || m.Base == rax {
			spare = rdx
		}
		src = g.inRegister(src, spare)
	}
	g.emit(op.Q(dst, src))
}

// sum puts base+offset in dst, which is rax or has been borrowed.
func (g *generator) sum(dst asm.Reg, base ir.Operand, offset uint64) {
	if base == (ir.Operand{Kind: ir.Register, N: amd64.RSP}) && asm.Imm(2*offset).Narrow() && asm.Imm(offset).Narrow() {
		g.emit(asm.Lea.Q(dst, g.stack.programSP().Plus(int(offset))))
		return
	}
	switch b := g.operand(base).(type) {
	case asm.Imm:
		g.emit(asm.Mov.Q(dst, b+asm.Imm(offset)))
	default:
		if !asm.Imm(offset).Narrow() {
			g.emit(asm.Mov.Q(dst, asm.Imm(offset)), asm.Add.Q(dst, b))
		} else if offset != 0 {
			g.emit(asm.Lea.Q(dst, g.inRegister(b, dst).At(int(offset))))
		} else {
			g.move(dst, b)
		}
	}
}
