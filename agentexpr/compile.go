package agentexpr

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/internal/optimize"
	"github.com/tpserver/tpserver/internal/tracedef"
)

// Compile verifies and optimises a definition. Its errors are meant for the user.
func Compile(d Definition) (*Program, error) {
	x := &expander{Definition: &d}
	p := &Program{PC: d.PC}
	if len(d.Condition) > 0 {
		var err error
		if p.condition, err = x.condition(); err != nil {
			return nil, fmt.Errorf("in the condition, %w", err)
		}
	}
	for i := range d.Actions {
		if err := x.action(&d.Actions[i]); err != nil {
			return nil, err
		}
	}
	p.actions, p.holdsPC = x.actions, x.holdsPC

	result, ok := optimize.Run(lower(p, x.items))
	if !ok {
		return nil, errors.New("an expression needs too many values at once; split it")
	}
	p.Code, p.Values, p.Labels, p.Applied = result.Code, result.Values, result.Labels, result.Applied

	// Assigning alone leaves empty frames, as with gdbserver. Special variables exist to do without frames.
	collects := len(x.items) > 0 || x.registers != 0
	p.Optional = !collects && p.assigns(func(ir.VariableKind) bool { return true })
	if collects || !p.assigns(func(kind ir.VariableKind) bool { return kind != ir.Global }) {
		if d.PC == 0 {
			x.registers |= amd64.General
		}
		p.Shape = layOut(x.registers, x.items, p.Code)
	}
	if p.Shape.Size > maxFrame {
		return nil, errTooLarge
	}
	p.Reads = p.Shape.Registers | x.reads
	return p, nil
}

// assigns reports whether an action assigns a variable of a kind that matches.
func (p *Program) assigns(match func(ir.VariableKind) bool) bool {
	return slices.ContainsFunc(p.actions, func(e expression) bool { return e.assigns(match) })
}

func (e expression) assigns(match func(ir.VariableKind) bool) bool {
	return slices.ContainsFunc(e, func(in inst) bool {
		return (in.op == opSetv || in.op == opAddv) && match(in.variable.Kind)
	})
}

// groups reports whether e assigns $group_by, so that a fault in it leaves the group unknown.
func (e expression) groups() bool {
	return e.assigns(func(kind ir.VariableKind) bool { return kind == ir.GroupBy })
}

// Uses returns the kinds of variable that the bytecode of d mentions. It needs nothing of d
// that depends on where the probe is, and leaves undefined variables for Compile to refuse.
func Uses(d Definition) (map[ir.VariableKind]bool, error) {
	kinds := map[ir.VariableKind]bool{}
	for _, action := range append([]tracedef.Action{{Code: d.Condition}}, d.Actions...) {
		e, err := decode(action.Code)
		if err != nil {
			return nil, err
		}
		for _, in := range e {
			variable, defined := d.Variables[int(in.n)]
			if defined && (in.op == opGetv || in.op == opSetv || in.op == opTracev) {
				kinds[variable.Kind] = true
			}
		}
	}
	return kinds, nil
}
