package plan

import (
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/target"
)

// Resolved is a Location with the addresses of one process or boot.
type Resolved struct {
	tracedef.Location
	Watch *target.Watch
	// Waiting says that a file which it refers to is not loaded. Those addresses are then 0.
	Waiting bool
}

// Locations resolves all of the plan's locations, in order.
func (b *Binding) Locations() ([]Resolved, error) {
	list := make([]Resolved, len(b.plan.Locations))
	for i, l := range b.plan.Locations {
		r := resolver{Binding: b}
		if list[i] = r.location(l); r.err != nil {
			return nil, fmt.Errorf("tracepoint %d: %w", l.Number, r.err)
		}
	}
	return list, nil
}

// Variables resolves the trace state variables. They start with the run, so they cannot wait for a file.
func (b *Binding) Variables() ([]tracedef.Variable, error) {
	var list []tracedef.Variable
	for _, v := range b.plan.Variables {
		r := resolver{Binding: b}
		list = append(list, tracedef.Variable{Number: v.Number, Name: v.Name, Initial: int64(r.address(v.Initial)), Builtin: v.Builtin})
		if r.waiting {
			r.fail(fmt.Errorf("it starts at an address in %s, which is not loaded yet; use the address in the tracepoint instead",
				b.plan.Files[v.Initial.File-1].Path))
		}
		if r.err != nil {
			return nil, fmt.Errorf("$%s: %w", v.Name, r.err)
		}
	}
	return list, nil
}

// check finds what is wrong with a plan wherever its files are.
func (p *Plan) check() error {
	if len(p.Locations) == 0 {
		return errors.New("it has no tracepoint")
	}
	b := &Binding{plan: p}
	for _, f := range p.Files {
		if f.BuildID == "" {
			return fmt.Errorf("%s has no build ID", f.Path)
		}
		b.modules = append(b.modules, nil)
	}
	for _, v := range p.Variables {
		r := resolver{Binding: b}
		if r.address(v.Initial); r.err != nil {
			return fmt.Errorf("$%s: %w", v.Name, r.err)
		}
	}
	_, err := b.Locations()
	return err
}

type resolver struct {
	*Binding
	waiting bool
	// err is the first thing that went wrong.
	err error
}

func (r *resolver) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

func (r *resolver) location(l Location) Resolved {
	out := Resolved{Location: tracedef.Location{
		Number: l.Number, Addr: r.address(l.Address), Enabled: l.Enabled, FastLength: l.FastLength, Static: l.Static,
		PassCount: l.PassCount, StepCount: l.StepCount,
		Condition: r.expression(l.Condition), Actions: r.actions(l.Actions), StepActions: r.actions(l.StepActions),
	}}
	if l.Address.File == 0 {
		r.fail(errors.New("its address has no file"))
	}
	if l.Watch != nil {
		out.Watch = &target.Watch{Addr: r.address(l.Watch.address), Length: int(l.Watch.Length)}
	}
	for _, s := range l.Sources {
		out.Sources = append(out.Sources, r.source(s))
	}
	out.Waiting = r.waiting
	return out
}

func (r *resolver) actions(actions []action) (out []tracedef.Action) {
	for _, a := range actions {
		before := len(out)
		if a.Registers != "" {
			mask := new(big.Int)
			for name := range strings.FieldsSeq(a.Registers) {
				if n := registerNumber(name); n >= 0 { // this processor may lack some
					mask.SetBit(mask, n, 1)
				}
			}
			out = append(out, tracedef.Action{Kind: tracedef.Registers, Mask: mask})
		}
		if m := a.Memory; m != nil {
			base := tracedef.NoBase
			if m.Base != "" {
				if base = registerNumber(m.Base); base < 0 {
					r.fail(fmt.Errorf("there is no register %q", m.Base))
				}
			}
			out = append(out, tracedef.Action{Kind: tracedef.Memory, Base: base, Offset: r.address(m.address), Length: m.Length})
		}
		if a.Expression != nil {
			out = append(out, tracedef.Action{Kind: tracedef.Expression, Code: r.expression(a.Expression)})
		}
		if a.MarkerData {
			out = append(out, tracedef.Action{Kind: tracedef.MarkerData})
		}
		if len(out) != before+1 {
			r.fail(errors.New("an action must have exactly one kind"))
		}
	}
	return out
}

func registerNumber(name string) int {
	return slices.IndexFunc(amd64.HostLayout().Registers, func(r amd64.Register) bool { return r.Name == name })
}

func (r *resolver) expression(e *expression) []byte {
	if e == nil {
		return nil
	}
	left := e.Addresses
	code, err := agentexpr.MapConstants(e.Code, func(at int, value uint64) uint64 {
		if len(left) > 0 && left[0].At == at {
			value, left = r.address(left[0].address), left[1:]
		}
		return value
	})
	if r.fail(err); len(left) > 0 {
		r.fail(fmt.Errorf("an expression has no constant at byte %d", left[0].At))
	}
	return code
}

// source is only for display, so an address that an edit has displaced is left as it is.
func (r *resolver) source(s source) tracedef.Source {
	if !slices.Contains([]string{"at", "cond", "cmd"}, s.Kind) {
		r.fail(fmt.Errorf("%q is no kind of source text", s.Kind))
	}
	text := s.Text
	for _, span := range slices.Backward(hexNumber.FindAllStringIndex(s.Text, -1)) {
		if i := slices.IndexFunc(s.Addresses, func(a relocation) bool { return a.At == span[0] }); i >= 0 {
			text = fmt.Sprintf("%s%#x%s", text[:span[0]], r.address(s.Addresses[i].address), text[span[1]:])
		}
	}
	return tracedef.Source{Kind: s.Kind, Text: text}
}

func (r *resolver) address(a address) uint64 {
	if a.File == 0 {
		return uint64(a.Offset)
	}
	if a.File < 0 || a.File > len(r.modules) {
		r.fail(fmt.Errorf("there is no file %d", a.File))
		return 0
	}
	m := r.modules[a.File-1]
	if m == nil {
		r.waiting = true
		return 0
	}
	addr := m.Bias + uint64(a.Offset)
	if (addr < m.Start || addr >= m.End) && uint64(a.Offset) >= m.PerCPUSize {
		r.fail(fmt.Errorf("%#x is outside %s; save the plan again", uint64(a.Offset), m.Path))
	}
	return addr
}
