package native

import (
	"slices"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/native/internal/asm"
)

// Any operation may change rax and the flags. It may change rcx, rdx and vector once it has
// said so with borrow. No value lives in these.
const (
	rax    = asm.RAX
	rcx    = asm.RCX
	rdx    = asm.RDX
	rsp    = asm.RSP
	vector = asm.XMM(15)
	// frame points at the frame from Admit to Commit.
	frame = asm.R11
)

// A stackFrame is what a hit keeps on the program's stack, below the red zone. It has the flags
// at the bottom and rax at the top, so that saving those two shows that all of it can be written.
//
// Goroutines and signal stacks have little to spare and no guard page, so from Admit on, what
// exceeds smallStack goes in the writer's block. That is safe because a hit can interrupt
// another of its thread only once the server is gone, and is then never admitted.
type stackFrame struct {
	// size is what the code assumes, and used what it turns out to need.
	size, used int
	// spared is how much of the writer's block is used.
	spared int
	// admitted says that the code being written comes after Admit.
	admitted bool
	// pushes says that the word below the frame is used too.
	pushes bool
	saved  []savedRegister
	// named has the words that are set aside for a purpose.
	named map[any]asm.Mem
}

type savedRegister struct {
	register asm.Operand
	slot     asm.Mem
	// byActions says that the register changes only after Admit.
	byActions bool
}

const smallStack = 64

var savedFlags = rsp.At(0)

func newStackFrame(size int) stackFrame {
	return stackFrame{size: size, used: 16, named: map[any]asm.Mem{}}
}

func (s *stackFrame) savedRAX() asm.Mem { return rsp.At(s.size - 8) }

// programSP is the memory that the program's stack pointer points at.
func (s *stackFrame) programSP() asm.Mem { return rsp.At(s.size + amd64.RedZone) }

func (s *stackFrame) take(size int) asm.Mem {
	if at := frames.WriterSpare + s.spared; s.admitted && s.used+size > smallStack && at+size <= frames.WriterHits {
		s.spared += size
		return asm.GS.At(at)
	}
	s.used += size
	return rsp.At(s.used - size - 8)
}

// word returns the same word whenever it is given the same purpose, spill or register.
func (s *stackFrame) word(key any) asm.Mem {
	if _, ok := s.named[key]; !ok {
		s.named[key] = s.take(8)
	}
	return s.named[key]
}

// original returns where the program's value of a register is. Jumps go forward,
// so a register that no earlier instruction changes still has it.
func (s *stackFrame) original(register asm.Operand) asm.Operand {
	if register == rax {
		return s.savedRAX()
	}
	if i := slices.IndexFunc(s.saved, func(r savedRegister) bool { return r.register == register }); i >= 0 {
		return s.saved[i].slot
	}
	return register
}

func (s *stackFrame) save(byActions bool) (code []asm.Inst) {
	for _, r := range s.saved {
		if r.byActions == byActions {
			code = append(code, r.move(r.slot, r.register))
		}
	}
	return code
}

func (s *stackFrame) restore(byActions bool) (code []asm.Inst) {
	for _, r := range s.saved {
		if r.byActions == byActions {
			code = append(code, r.move(r.register, r.slot))
		}
	}
	return code
}

func (r *savedRegister) move(dst, src asm.Operand) asm.Inst {
	if r.register == vector {
		return asm.Movups(dst, src)
	}
	return asm.Mov.Q(dst, src)
}

// borrow has registers saved and restored. Operands found before it may still name them.
func (g *generator) borrow(registers ...asm.Operand) {
	for _, r := range registers {
		if g.stack.original(r) != r {
			continue
		}
		size := 8
		if r == vector {
			size = 16
		}
		g.stack.saved = append(g.stack.saved, savedRegister{r, g.stack.take(size), g.stack.admitted})
	}
}

// restoreFlags changes rax. Adding to the byte that seto made overflows only if it is 1.
func restoreFlags() []asm.Inst {
	return []asm.Inst{asm.Mov.Q(rax, savedFlags), asm.Add.B(rax, asm.Imm(0x7f)), asm.Sahf}
}

// enclose puts the saving and restoring of the condition's registers around the straight path.
func (g *generator) enclose() {
	s := &g.stack
	release := asm.Lea.Q(rsp, s.programSP())
	restoreRAX := asm.Mov.Q(rax, s.savedRAX())
	restore := slices.Concat(s.restore(false), restoreFlags())

	withRAX, untouched := g.label(), g.label()
	g.out = &g.rare
	g.emit(asm.Mark(g.giveUp))
	g.emit(restore...)
	g.emit(
		asm.Mark(withRAX), restoreRAX,
		asm.Mark(untouched), release,
		asm.Mark(g.escape), asm.Int3,
	)
	if len(g.Program.Code) == 0 {
		return
	}
	// The stack pointer moves first: once the server is gone, a signal can arrive anywhere.
	enter := []asm.Inst{
		asm.Lea.Q(rsp, rsp.At(-s.size-amd64.RedZone)),
		asm.Mov.Q(s.savedRAX(), rax).OnFault(untouched),
		asm.Lahf,
		asm.Overflow.Set(rax),
		asm.Mov.Q(savedFlags, rax).OnFault(withRAX),
	}
	if s.pushes {
		enter = append(enter, asm.Mov.Q(rsp.At(-8), rax).OnFault(withRAX))
	}
	g.straight, g.out = slices.Insert(g.straight, 0, append(enter, s.save(false)...)...), &g.straight
	g.emit(asm.Mark(g.leave))
	g.emit(restore...)
	g.emit(restoreRAX, release)
}

// The purposes of words in the stack frame, beside spills and the program's registers.
type purpose int

const (
	scratchWord purpose = iota // lasts for one operation
	cpuWord
)
