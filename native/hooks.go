package native

import (
	"bytes"
	"math"
	"slices"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/native/internal/asm"
	"github.com/tpserver/tpserver/native/internal/decode"
)

// Hooks are bodies that serve the server and no tracepoint. They do nothing in
// a thread that has no writer's block or no stack to spare.

// SignalCall is the number of a system call that changes how signals are handled.
type SignalCall byte

// rt_sigaction and rt_sigprocmask.
const (
	SetsHandler SignalCall = 13
	SetsMask    SignalCall = 14
)

// NoHit is the index with which ExitHook escapes. It is past every Hit.
const NoHit = math.MaxInt

const (
	hookDone asm.Label = iota + 1
	hookUntouched
	hookEscape
	hookEntry
	hookOwnLabel
)

// hook wraps work, which may change the flags, rax and the listed registers. It may jump to hookEscape.
func hook(clobbers []asm.Reg, work ...asm.Inst) *Body {
	size := 8*(len(clobbers)+2) + amd64.RedZone
	savedRAX, savedFlags := asm.RSP.At(0), asm.RSP.At(8)
	var save, restore []asm.Inst
	for i, reg := range clobbers {
		save = append(save, asm.Mov.Q(asm.RSP.At(16+8*i), reg))
		restore = append(restore, asm.Mov.Q(reg, asm.RSP.At(16+8*i)))
	}
	restore = append(restore, asm.Mov.Q(asm.RAX, savedFlags), asm.Add.B(asm.RAX, asm.Imm(math.MaxInt8)), asm.Sahf, asm.Mov.Q(asm.RAX, savedRAX))
	release := asm.Lea.Q(asm.RSP, asm.RSP.At(size))

	code, err := asm.Assemble(slices.Concat(
		[]asm.Inst{asm.Mark(hookEscape)}, restore, []asm.Inst{
			release, asm.Mark(hookOwnLabel), asm.Int3,
			asm.Mark(hookEntry),
			asm.Lea.Q(asm.RSP, asm.RSP.At(-size)),
			asm.Mov.Q(savedRAX, asm.RAX).OnFault(hookUntouched),
			asm.Lahf, asm.Overflow.Set(asm.RAX), asm.Mov.Q(savedFlags, asm.RAX),
		}, save, []asm.Inst{
			asm.Cmp.L(asm.GS.At(frames.WriterMagic), asm.Imm(frames.Magic)).OnFault(hookDone),
			asm.NotEqual.Jump(hookDone),
		}, work, []asm.Inst{asm.Mark(hookDone)}, restore, []asm.Inst{asm.Mark(hookUntouched), release},
	))
	if err != nil {
		panic(err) // the instructions are constants
	}
	return &Body{Code: code.Code, Entry: code.Labels[hookEntry], Faults: code.Faults, Escapes: map[int]int{code.Labels[hookOwnLabel]: NoHit}}
}

// query makes a signal call that changes nothing, and stores the present state at rdx.
func query(call SignalCall, setup ...asm.Inst) *Body {
	const setSize = 8
	return hook([]asm.Reg{asm.RCX, asm.RDX, asm.RSI, asm.RDI, asm.R10, asm.R11}, append(setup,
		asm.Mov.L(asm.RAX, asm.Imm(call)), asm.Mov.L(asm.RSI, asm.Imm(0)), asm.Mov.L(asm.R10, asm.Imm(setSize)), asm.Syscall)...)
}

// MaskHook stores the thread's signal mask at the address which its block holds at that offset.
func MaskHook(offset int) *Body { return query(SetsMask, asm.Mov.Q(asm.RDX, asm.GS.At(offset))) }

// HandlerHook follows rt_sigaction. It stores that signal's action in a table of 32-byte entries.
func HandlerHook(table uint64) *Body {
	return query(SetsHandler,
		asm.Mov.L(asm.RDX, asm.RDI), asm.Shl.Q(asm.RDX, asm.Imm(5)),
		asm.Mov.Q(asm.RAX, asm.Imm(table)), asm.Add.Q(asm.RDX, asm.RAX))
}

// ExitHook escapes if rsp is at or above a limit, whose negation the thread's block
// holds at that offset. It never does while that word is 0.
func ExitHook(offset int) *Body {
	const frame = 16 + amd64.RedZone
	return hook(nil, asm.Lea.Q(asm.RAX, asm.RSP.At(frame)), asm.Add.Q(asm.RAX, asm.GS.At(offset)), asm.Below.Jump(hookEscape))
}

// SignalCalls finds the signal calls in code, which is at pc, and notes the address after each.
func (m *Module) SignalCalls(code []byte, pc uint64, found map[uint64]SignalCall) {
	const reach = 64
	for _, call := range []SignalCall{SetsHandler, SetsMask} {
		loadsNumber := []byte{0xb8, byte(call), 0, 0, 0} // mov $call, %eax
		for at := 0; ; at++ {
			i := bytes.Index(code[at:], loadsNumber)
			if i < 0 {
				break
			}
			if at += i; m.Boundary(pc + uint64(at)) {
				if after, ok := nextSyscall(code[at:min(at+reach, len(code))], pc+uint64(at)); ok {
					found[after] = call
				}
			}
		}
	}
}

// nextSyscall follows code, which is at pc, through plain instructions and forward jumps
// to a syscall instruction, and returns the address after that.
func nextSyscall(code []byte, pc uint64) (uint64, bool) {
	for at := 0; at < len(code); {
		in, err := decode.Decode(code[at:])
		at += in.Len
		switch {
		case err != nil:
			return 0, false
		case in.Kind == decode.Syscall:
			return pc + uint64(at), true
		case in.Kind == decode.Jump && in.Rel >= 0:
			at += int(in.Rel)
		case in.Kind != decode.Plain && in.Kind != decode.Nop && in.Kind != decode.CondJump:
			return 0, false
		}
	}
	return 0, false
}
