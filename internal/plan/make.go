package plan

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/target"
)

// Session is a set of definitions, and the process or kernel whose addresses they have.
type Session struct {
	Variables []tracedef.Variable
	Locations []tracedef.Location
	// Watches is keyed by tracepoint.
	Watches map[int]target.Watch
	// Modules may have some that were unloaded. Where two overlap, the later one counts.
	Modules []target.Module
	// Mapped reports whether there is memory at an address.
	Mapped func(addr uint64) bool
}

// Make returns the plan for a session, and warnings about addresses that it cannot move.
//
// Bytecode does not mark addresses, so a constant counts as one if it lies in a module. Modules
// that move are so high in memory that a program's own numbers do not land there by chance.
func Make(s Session) (p *Plan, warnings []string, err error) {
	m := &maker{Session: s, plan: &Plan{Version: Version}, files: map[int]int{}}
	for _, v := range s.Variables {
		m.subject = "$" + v.Name
		m.plan.Variables = append(m.plan.Variables, variable{v.Number, v.Name, m.address(uint64(v.Initial)), v.Builtin})
	}
	for _, l := range s.Locations {
		m.subject = fmt.Sprintf("tracepoint %d", l.Number)
		m.plan.Locations = append(m.plan.Locations, m.location(l))
	}
	if m.err != nil {
		return nil, nil, m.err
	}
	return m.plan, m.warnings, nil
}

type maker struct {
	Session
	plan *Plan
	// files has the number in the plan of each module that has one.
	files map[int]int
	// subject is what is being converted, and err the first thing that went wrong.
	subject  string
	err      error
	warnings []string
}

func (m *maker) fail(err error) {
	if m.err == nil && err != nil {
		m.err = fmt.Errorf("%s: %w", m.subject, err)
	}
}

func (m *maker) location(l tracedef.Location) Location {
	out := Location{
		Number: l.Number, Address: m.address(l.Addr), Enabled: l.Enabled, FastLength: l.FastLength, Static: l.Static,
		PassCount: l.PassCount, StepCount: l.StepCount,
		Condition: m.expression(l.Condition), Actions: m.actions(l.Actions), StepActions: m.actions(l.StepActions),
	}
	if out.Address.File == 0 {
		m.fail(fmt.Errorf("%#x is in no program or library, so a plan cannot find it again; delete the tracepoint", l.Addr))
	}
	if w, bound := m.Watches[l.Number]; bound {
		out.Watch = &memory{address: m.address(w.Addr), Length: uint64(w.Length)}
	}
	for _, s := range l.Sources {
		out.Sources = append(out.Sources, m.source(s))
	}
	return out
}

func (m *maker) actions(actions []tracedef.Action) (out []action) {
	registers := amd64.HostLayout().Registers
	for _, a := range actions {
		switch {
		case a.Kind == tracedef.Registers:
			var names []string
			for n, r := range registers {
				if a.Mask != nil && a.Mask.Bit(n) == 1 {
					names = append(names, r.Name)
				}
			}
			if len(names) > 0 {
				out = append(out, action{Registers: strings.Join(names, " ")})
			}
		case a.Kind == tracedef.Memory && a.Base == tracedef.NoBase:
			out = append(out, action{Memory: &memory{address: m.variable(a.Offset), Length: a.Length}})
		case a.Kind == tracedef.Memory:
			out = append(out, action{Memory: &memory{registers[a.Base].Name, address{Offset: word(a.Offset)}, a.Length}})
		case a.Kind == tracedef.Expression:
			out = append(out, action{Expression: m.expression(a.Code)})
		default:
			out = append(out, action{MarkerData: true})
		}
	}
	return out
}

func (m *maker) expression(code []byte) *expression {
	if len(code) == 0 {
		return nil
	}
	e := &expression{}
	bases := agentexpr.Bases(code)
	var err error
	e.Code, err = agentexpr.MapConstants(code, func(at int, value uint64) uint64 {
		a := m.address(value)
		if bases[at] {
			a = m.variable(value)
		}
		if a.File == 0 {
			return value
		}
		e.Addresses = append(e.Addresses, relocation{at, a})
		return 0
	})
	m.fail(err)
	return e
}

var hexNumber = regexp.MustCompile(`\b0[xX][[:xdigit:]]+\b`)

// source finds the addresses that the user typed. GDB parses the text again when it opens a trace file.
func (m *maker) source(s tracedef.Source) source {
	out, text, done := source{Kind: s.Kind}, strings.ToValidUTF8(s.Text, "?"), 0
	for _, span := range hexNumber.FindAllStringIndex(text, -1) {
		value, _ := strconv.ParseUint(text[span[0]:span[1]], 0, 64)
		if a := m.address(value); a.File != 0 {
			out.Text += text[done:span[0]]
			out.Addresses = append(out.Addresses, relocation{len(out.Text), a})
			out.Text, done = out.Text+fmt.Sprintf("%#x", uint64(a.Offset)), span[1]
		}
	}
	out.Text += text[done:]
	return out
}

// variable is address for a number that is known to be one. Only so can a per-CPU variable be recognised, which lies low.
func (m *maker) variable(value uint64) address {
	for i, module := range m.Modules {
		if value-module.Bias < module.PerCPUSize {
			return address{m.file(i), word(value - module.Bias)}
		}
	}
	return m.address(value)
}

func (m *maker) address(value uint64) address {
	for i, module := range slices.Backward(m.Modules) {
		if module.Start <= value && value < module.End {
			return address{m.file(i), word(value - module.Bias)}
		}
	}
	// Below 4 GiB, a number that happens to be mapped is too likely to be just a number.
	if value>>32 != 0 && m.Mapped(value) {
		warning := fmt.Sprintf("%s uses %#x, which is in no program or library and will not be moved; "+
			"reach that memory through a variable instead", m.subject, value)
		if !slices.Contains(m.warnings, warning) {
			m.warnings = append(m.warnings, warning)
		}
	}
	return address{Offset: word(value)}
}

func (m *maker) file(module int) int {
	if m.files[module] == 0 {
		found := m.Modules[module]
		f := File{Path: found.Path, BuildID: identity(found), Main: found.Main}
		if f.BuildID == "" {
			m.fail(fmt.Errorf("%s has no build ID and cannot be read, so a plan could not recognise it; link it with --build-id", f.Path))
		}
		if !slices.Contains(m.plan.Files, f) {
			m.plan.Files = append(m.plan.Files, f)
		}
		m.files[module] = 1 + slices.Index(m.plan.Files, f)
	}
	return m.files[module]
}
