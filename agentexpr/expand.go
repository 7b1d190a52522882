package agentexpr

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/tracedef"
)

// expander turns every kind of action into expressions, in which each collection has its own
// item and variables that stand for something else are spelled out.
type expander struct {
	*Definition
	actions []expression
	items   []frames.Item
	// registers are collected, and reads are operands.
	registers, reads amd64.Groups
	holdsPC          bool

	out expression
}

func (x *expander) emit(op opcode, n uint64) { x.out = append(x.out, inst{op: op, n: n}) }

func (x *expander) register(n int) {
	x.reads |= amd64.HostLayout().Registers[n].Group
	if n == amd64.RIP && x.PC != 0 {
		x.emit(opConst, x.PC)
		x.holdsPC = true
		return
	}
	x.emit(opReg, uint64(n))
}

func (x *expander) collect(op opcode, kind frames.ItemKind, size uint64) {
	if size > 0 {
		x.emit(op, uint64(len(x.items)))
		x.items = append(x.items, frames.Item{Kind: kind, Size: int(min(size, maxFrame+1))})
	}
}

// finish ends an action that has no bytecode.
func (x *expander) finish() {
	x.emit(opEnd, 0)
	x.actions, x.out = append(x.actions, x.out), nil
}

func (x *expander) condition() (expression, error) {
	e, err := x.parse(x.Condition, 1)
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(e, func(in inst) bool { return in.traces() }) {
		return nil, fmt.Errorf("%w: it collects", errMalformed)
	}
	return x.expand(e)
}

func (x *expander) action(a *tracedef.Action) error {
	switch a.Kind {
	case tracedef.Registers:
		x.mask(a)
	case tracedef.Memory:
		x.emit(opConst, a.Offset)
		if a.Base != tracedef.NoBase {
			if err := checkRegister(a.Base); err != nil {
				return err
			}
			x.register(a.Base)
			x.emit(opAdd, 0)
		}
		x.collect(opCollectMemory, frames.MemoryItem, a.Length)
		x.finish()
	case tracedef.MarkerData:
		return x.markerData()
	case tracedef.Expression:
		e, err := x.parse(a.Code, 0)
		if err == nil {
			e, err = x.expand(e)
		}
		x.actions = append(x.actions, e)
		return err
	}
	return nil
}

// mask adds the groups that a Registers action needs. A trace file holds a run of registers
// from the first, so any register brings the general ones, and AVX brings SSE.
func (x *expander) mask(a *tracedef.Action) {
	for n, r := range amd64.HostLayout().Registers {
		if a.Mask != nil && a.Mask.Bit(n) == 1 {
			x.registers |= amd64.General | r.Group&^(x.Lacks|amd64.PC)
		}
	}
	if x.registers&amd64.Extended != 0 {
		x.registers |= amd64.Legacy
	}
}

func (x *expander) parse(code []byte, results int) (expression, error) {
	e, err := decode(code)
	if err != nil {
		return nil, err
	}
	e, err = repair(e, x.assignments)
	if err != nil {
		return nil, err
	}
	return verify(e, results)
}

func (x *expander) expand(e expression) (expression, error) {
	defer func() { x.out = nil }()
	for i := 0; i < len(e); i++ {
		var err error
		switch in := e[i]; in.op {
		case opReg:
			x.register(int(in.n))
		case opTraceQuick:
			x.collect(opCollectMemory, frames.MemoryItem, in.n)
		case opTrace, opTracenz:
			err = x.sized(e, i)
		case opGetv, opSetv:
			// Tracing the value at hand, and not the variable, keeps out other threads' updates.
			traced := e.is(i+1, opTracev) && e[i+1].n == in.n
			if err = x.access(in.op, in.n, traced); traced {
				i++
			}
		case opTracev:
			err = x.access(opGetv, in.n, true)
			x.emit(opPop, 0)
		case opPrintf:
			err = errors.New("a tracepoint cannot print; collect the values, or use dprintf")
		default:
			x.out = append(x.out, in)
		}
		if err != nil {
			return nil, err
		}
	}
	return makeAtomic(x.out), nil
}

// sized expands an instruction that takes its size from the stack.
func (x *expander) sized(e expression, i int) error {
	if !e.is(i-1, opConst) {
		return errors.New("the size of a collected range must be a constant")
	}
	x.out = x.out[:len(x.out)-1]
	if e[i].op == opTrace {
		x.collect(opCollectMemory, frames.MemoryItem, e[i-1].n)
	} else {
		x.collect(opCollectString, frames.SpanItem, e[i-1].n)
	}
	x.emit(opPop, 0)
	return nil
}
