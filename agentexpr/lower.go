package agentexpr

import (
	"slices"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/internal/optimize"
)

// The state of $group_by lies under the stack, so that it passes through joins like any value.
const (
	groupSlot = iota
	groupLostSlot
	stackBase
)

// lowerer turns the stack machine's instructions into IR one by one. It leaves all
// cleverness to the optimiser.
type lowerer struct {
	optimize.Program
	items []frames.Item
	// stack is nil where no path leads.
	stack []ir.Operand
	// joins has the values that hold the stack at each label.
	joins map[ir.Label][]ir.Operand
	fault ir.Label
	cold  bool
}

// usualLength is room for the code of a simple tracepoint.
const usualLength = 16

func lower(p *Program, items []frames.Item) optimize.Program {
	l := &lowerer{items: items, stack: make([]ir.Operand, stackBase), joins: map[ir.Label][]ir.Operand{}}
	l.Code = make([]ir.Inst, 0, usualLength)
	done := l.label()
	// A false condition that needs only registers then touches no shared memory at all.
	pure := p.condition.pure()
	if !pure {
		l.emit(ir.Inst{Op: ir.Guard, Label: done})
	}
	if p.condition != nil {
		l.expression(p.condition, done)
	}
	if pure {
		l.emit(ir.Inst{Op: ir.Guard, Label: done})
	}
	l.emit(ir.Inst{Op: ir.Admit, Label: done})
	for _, action := range p.actions {
		l.expression(action, 0)
	}
	l.emit(ir.Inst{Op: ir.Commit})
	l.emit(ir.Inst{Op: ir.Mark, Label: done})
	return l.Program
}

// pure reports whether e needs only the general registers, and cannot fault.
func (e expression) pure() bool {
	for i, in := range e {
		if in.op == opRef || in.variable != nil || in.op == opReg && in.n >= amd64.NumGeneral ||
			in.divides() && (!e.is(i-1, opConst) || e[i-1].n == 0) {
			return false
		}
	}
	return true
}

func (l *lowerer) label() ir.Label {
	l.Labels++
	return ir.Label(l.Labels)
}

func (l *lowerer) temp() ir.Operand {
	l.Values++
	return ir.Operand{Kind: ir.Temp, N: uint64(l.Values)}
}

func (l *lowerer) emit(in ir.Inst) {
	in.Cold = l.cold
	l.Code = append(l.Code, in)
}

// compute emits an instruction and pushes its result.
func (l *lowerer) compute(in ir.Inst) {
	result := l.temp()
	in.Dst = int(result.N)
	l.emit(in)
	l.stack = append(l.stack, result)
}

func (l *lowerer) top() ir.Operand { return l.stack[len(l.stack)-1] }

func (l *lowerer) pop() ir.Operand {
	top := l.top()
	l.stack = l.stack[:len(l.stack)-1]
	return top
}

// carry moves the stack to where the code at a label expects it.
func (l *lowerer) carry(to ir.Label) {
	for i, operand := range l.stack {
		if i == len(l.joins[to]) {
			l.joins[to] = append(l.joins[to], l.temp())
		}
		l.emit(ir.Inst{Op: ir.Move, Dst: int(l.joins[to][i].N), A: operand})
	}
}

func (l *lowerer) jump(to ir.Label) {
	l.carry(to)
	l.emit(ir.Inst{Op: ir.Jump, Label: to})
	l.stack = nil
}

func (l *lowerer) mark(label ir.Label) {
	if l.stack != nil {
		l.jump(label)
	}
	l.emit(ir.Inst{Op: ir.Mark, Label: label})
	l.stack = slices.Clone(l.joins[label])
}

// expression lowers an action, or a condition if there is a label to go to when it is false.
func (l *lowerer) expression(e expression, otherwise ir.Label) {
	next, before := l.label(), slices.Clone(l.stack)
	l.fault = l.label()
	labels := map[uint64]ir.Label{}
	for i := range e {
		in := &e[i]
		if in.jumps() || in.op == opLabel {
			if labels[in.n] == 0 {
				labels[in.n] = l.label()
			}
		}
		switch in.op {
		case opLabel:
			l.mark(labels[in.n])
		case opGoto:
			l.jump(labels[in.n])
		case opIfGoto:
			test := l.pop()
			l.carry(labels[in.n])
			l.emit(ir.Inst{Op: ir.Branch, A: test, Cond: ir.NotEqual, Label: labels[in.n]})
		case opEnd:
			if otherwise != 0 {
				l.emit(ir.Inst{Op: ir.Branch, A: l.top(), Cond: ir.Equal, Label: otherwise})
			}
			l.stack = l.stack[:stackBase]
			l.jump(next)
		default:
			l.step(in)
		}
	}

	l.cold = true
	l.emit(ir.Inst{Op: ir.Mark, Label: l.fault})
	l.emit(ir.Inst{Op: ir.CountFault})
	switch {
	case otherwise != 0:
		l.emit(ir.Inst{Op: ir.Jump, Label: otherwise})
	case e.groups():
		l.stack = []ir.Operand{groupLostSlot: ir.Const(1)}
		l.jump(next)
	default:
		l.stack = before
		l.jump(next)
	}
	l.cold = false
	l.mark(next)
}

var binaryOps = map[opcode]ir.Inst{
	opAdd: {Op: ir.Add}, opSub: {Op: ir.Sub}, opMul: {Op: ir.Mul},
	opDivSigned: {Op: ir.DivSigned}, opDivUnsigned: {Op: ir.DivUnsigned},
	opRemSigned: {Op: ir.RemSigned}, opRemUnsigned: {Op: ir.RemUnsigned},
	opLsh: {Op: ir.Shl}, opRshSigned: {Op: ir.ShrSigned}, opRshUnsigned: {Op: ir.ShrUnsigned},
	opBitAnd: {Op: ir.And}, opBitOr: {Op: ir.Or}, opBitXor: {Op: ir.Xor},
	opEqual:      {Op: ir.Set, Cond: ir.Equal},
	opLessSigned: {Op: ir.Set, Cond: ir.Less},
	opLessUnsign: {Op: ir.Set, Cond: ir.Below},
}

func (l *lowerer) step(in *inst) {
	switch n := int(in.n); in.op {
	case opConst:
		l.stack = append(l.stack, ir.Const(in.n))
	case opReg:
		l.stack = append(l.stack, ir.Operand{Kind: ir.Register, N: in.n})
	case opPop, opPick, opSwap, opRot:
		l.stack = shuffle(l.stack, in)
	case opLogNot:
		l.compute(ir.Inst{Op: ir.Set, A: l.pop(), Cond: ir.Equal})
	case opBitNot:
		l.compute(ir.Inst{Op: ir.Xor, A: l.pop(), B: ir.Const(^uint64(0))})
	case opExt:
		l.extend(ir.SignExtend, n)
	case opZeroExt:
		l.extend(ir.ZeroExtend, n)
	case opRef:
		l.compute(ir.Inst{Op: ir.Load, A: l.pop(), Size: n, Label: l.fault})
	case opGetv:
		l.get(in.variable.Variable)
	case opSetv:
		l.set(in.variable.Variable, l.top())
	case opAddv:
		l.compute(ir.Inst{Op: ir.AddVariable, Var: in.variable.Variable, A: l.pop()})
	case opCollectValue:
		l.emit(ir.Inst{Op: ir.PutValue, Item: n, A: l.top()})
	case opCollectMemory:
		l.emit(ir.Inst{Op: ir.PutMemory, Item: n, A: l.top(), Size: l.items[n].Size, Label: l.fault})
	case opCollectString:
		l.emit(ir.Inst{Op: ir.PutString, Item: n, A: l.top(), Size: l.items[n].Size, Label: l.fault})
	case opCollectStack:
		l.emit(ir.Inst{Op: ir.PutStack, Item: n})
	case opCollectEvent:
		l.emit(ir.Inst{Op: ir.PutEvent, Item: n})
	default:
		binary := binaryOps[in.op]
		binary.B = l.pop()
		binary.A = l.pop()
		if in.divides() {
			binary.Label = l.fault
		}
		l.compute(binary)
	}
}

func (l *lowerer) extend(op ir.Op, bits int) {
	if bits < 64 {
		l.compute(ir.Inst{Op: op, A: l.pop(), Size: bits})
	}
}

func (l *lowerer) get(v ir.Variable) {
	switch v.Kind {
	case ir.Global, ir.PerThread, ir.PerCPU:
		l.compute(ir.Inst{Op: ir.GetVariable, Var: v})
	case ir.GroupBy:
		l.stack = append(l.stack, l.stack[groupSlot])
	default:
		l.compute(ir.Inst{Op: ir.Context, Var: v})
	}
}

func (l *lowerer) set(v ir.Variable, value ir.Operand) {
	switch v.Kind {
	case ir.GroupBy:
		l.stack[groupSlot], l.stack[groupLostSlot] = value, ir.Const(0)
	case ir.Aggregation:
		skip := l.label()
		l.emit(ir.Inst{Op: ir.Branch, A: l.stack[groupLostSlot], Cond: ir.NotEqual, Label: skip})
		l.emit(ir.Inst{Op: ir.Sample, Var: v, A: value, B: l.stack[groupSlot]})
		l.emit(ir.Inst{Op: ir.Mark, Label: skip})
	case ir.Enable:
		l.emit(ir.Inst{Op: ir.Switch, A: value, Size: 1})
	case ir.Disable:
		l.emit(ir.Inst{Op: ir.Switch, A: value})
	case ir.Countdown:
		l.emit(ir.Inst{Op: ir.StopAfter, A: value})
	default:
		l.emit(ir.Inst{Op: ir.SetVariable, Var: v, A: value})
	}
}
