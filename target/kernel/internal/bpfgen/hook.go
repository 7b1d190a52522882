package bpfgen

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf/asm"

	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/elfinfo"
	"github.com/tpserver/tpserver/internal/ir"
)

// HookKind says what the kernel passes to a program.
type HookKind uint8

// The kinds of hook.
const (
	// Registers passes a struct pt_regs.
	Registers HookKind = iota
	// Arguments passes the arguments of a trace event. Its record comes through the stage.
	Arguments
	// Record passes the record of a system call's event, which has the arguments in it.
	Record
	// RecordAtSite passes the record of a trace event. The registers come through the stage.
	RecordAtSite
)

// Hook describes where a program runs.
type Hook struct {
	Kind HookKind
	// Args is the number of an event's arguments.
	Args int
	// Stage is the descriptor of a per-CPU array of one element, of StageSize bytes, or 0.
	Stage int
	// Watched, if not 0, is the address of WatchSize bytes that have just been written.
	// Previous is then the descriptor of an array of one word, with what they held before.
	Watched             uint64
	WatchSize, Previous int
}

// result keeps a record for the event's other listeners, and makes perf ignore anything else.
func (h *Hook) result() int {
	if h.Kind == Record || h.Kind == RecordAtSite {
		return 1
	}
	return 0
}

// Offsets in struct pt_regs, which is part of the kernel's ABI.
const (
	ptRegsSP   = 152
	ptRegsSize = 168
)

var ptRegs = map[int]int{
	amd64.R15: 0, amd64.R14: 8, amd64.R13: 16, amd64.R12: 24, amd64.RBP: 32, amd64.RBX: 40,
	amd64.R11: 48, amd64.R10: 56, amd64.R9: 64, amd64.R8: 72, amd64.RAX: 80, amd64.RCX: 88, amd64.RDX: 96,
	amd64.RSI: 104, amd64.RDI: 112, amd64.RIP: 128, amd64.CS: 136, amd64.EFLAGS: 144, amd64.RSP: ptRegsSP, amd64.SS: 160,
}

// GDB finds an event's arguments where the function __traceiter_EVENT takes them, which is after
// one of its own. That function does not run, so those on its stack are said to be above standInSP.
var argumentRegisters = [...]int{amd64.RSI, amd64.RDX, amd64.RCX, amd64.R8, amd64.R9}

const (
	// standInSP is not canonical, so nothing else can be read through it.
	standInSP = 1 << 63
	// recordArguments is where a system call's record has them.
	recordArguments = 16
)

// Argument says where GDB's expressions find an event's nth argument.
func Argument(n, size int, signed bool) elfinfo.Arg {
	arg := elfinfo.Arg{Size: size, Signed: signed, Kind: elfinfo.Register, Index: -1, Scale: 1}
	if n < len(argumentRegisters) {
		arg.Reg = argumentRegisters[n]
	} else {
		arg.Kind, arg.Reg, arg.Value = elfinfo.Memory, amd64.RSP, int64(8+8*(n-len(argumentRegisters)))
	}
	return arg
}

func (h *Hook) hasRegisters() bool { return h.Kind == Registers || h.Kind == RecordAtSite }

// argument is the offset of the nth in the context.
func (h *Hook) argument(n int) int {
	if h.Kind == Record {
		return recordArguments + 8*n
	}
	return 8 * n
}

// saved returns the offset of a register in the context.
func (h *Hook) saved(register int) (offset int, ok bool) {
	if h.hasRegisters() {
		offset, ok = ptRegs[register]
		return offset, ok
	}
	for n, r := range argumentRegisters {
		if r == register && n < h.Args {
			return h.argument(n), true
		}
	}
	return 0, false
}

func (h *Hook) hasStackArguments() bool { return !h.hasRegisters() && h.Args > len(argumentRegisters) }

// stackArgument returns the offset in the context of size bytes at base+offset, if they are arguments.
func (h *Hook) stackArgument(base ir.Operand, offset uint64, size int) (int, bool) {
	if !h.hasStackArguments() || base != (ir.Operand{Kind: ir.Register, N: amd64.RSP}) {
		return 0, false
	}
	room := uint64(8 * (h.Args - len(argumentRegisters)))
	offset -= 8 // the return address
	return h.argument(len(argumentRegisters)) + int(offset), offset < room && uint64(size) <= room-offset
}

// Missing has bit n set if general register n has no value in a hit.
func (h *Hook) Missing() (mask uint32) {
	for n := range amd64.NumGeneral {
		if _, ok := h.saved(n); !ok && n != amd64.RIP && (n != amd64.RSP || !h.hasStackArguments()) {
			mask |= 1 << n
		}
	}
	return mask
}

// errAtMarker completes the name of something that only a kprobe sees.
var errAtMarker = errors.New(`has no value at a marker, which gets only the event's arguments; ` +
	`trace a call site from "monitor sites EVENT" instead`)

// register loads one of the traced code's registers, and changes no other.
func (g *generator) register(dst asm.Register, n int) {
	offset, ok := g.Hook.saved(n)
	switch name := amd64.HostLayout().Registers[n].Name; {
	case n == amd64.RIP && g.Program.PC != 0:
		g.constant(dst, g.Program.PC)
	case ok:
		g.load(u64, dst, context, offset)
		if n == amd64.EFLAGS {
			g.emit(asm.Mov.Reg32(dst, dst))
		} else if n > amd64.EFLAGS {
			g.imm(asm.And, dst, 0xffff)
		}
	case n == amd64.RSP && g.Hook.hasStackArguments():
		g.constant(dst, standInSP)
	case n <= amd64.SS:
		g.fail(fmt.Errorf("$%s %w", name, errAtMarker))
	default:
		g.fail(fmt.Errorf("the kernel does not give $%s to a probe; use the general registers", name))
	}
}

// enter is the prologue.
func (g *generator) enter() {
	switch h := &g.Hook; {
	case h.Kind == RecordAtSite:
		g.takeRegisters()
	case h.Watched != 0: // before the condition, which must not hide a write from the next hit
		g.constant(r3, h.Watched)
		g.readWord(asm.FnProbeReadKernel, h.WatchSize)
		g.store(u64, stack, slotWatchValue, r0)
		g.emit(asm.LoadMapValue(r1, h.Previous, 0))
		g.atomic(asm.Xchg, u64, r1, 0, r0)
		g.store(u64, stack, slotWatchPrevious, r0)
	}
}

// leave is the epilogue.
func (g *generator) leave() {
	if g.Hook.Stage != 0 {
		g.stage(r1)
		g.storeImm(u64, r1, stageKey, 0)
	}
}
