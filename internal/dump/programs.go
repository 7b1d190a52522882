package dump

import (
	"cmp"
	"debug/elf"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/tpserver/tpserver/internal/dump/debuginfo"
	"github.com/tpserver/tpserver/internal/tracefile"
	"github.com/tpserver/tpserver/target"
)

// programs has the ELF files that are open.
type programs struct {
	named []*debuginfo.Program
	// found has the libraries that were looked for where a trace says they were, or nil.
	found map[target.Module]*debuginfo.Program
	warn  func(format string, args ...any)
}

func openPrograms(paths []string, warn func(string, ...any)) (*programs, error) {
	all := &programs{found: map[target.Module]*debuginfo.Program{}, warn: warn}
	for _, path := range paths {
		p, err := debuginfo.Open(path)
		if err != nil {
			all.close()
			return nil, fmt.Errorf("--exe: %w", err)
		}
		if all.named = append(all.named, p); !p.HasDWARF() {
			warn("%s has no debugging information; build it with -g to see lines and variables", path)
		}
	}
	return all, nil
}

func (all *programs) close() {
	for _, p := range all.named {
		p.Close()
	}
	for _, p := range all.found {
		if p != nil {
			p.Close()
		}
	}
}

// match places each named program in a trace, or refuses it.
func (all *programs) match(path string, h *tracefile.Header) (*symbols, error) {
	s := &symbols{programs: all}
	for _, p := range all.named {
		if p.BuildID != "" && slices.ContainsFunc(h.Modules, func(m target.Module) bool { return m.BuildID == p.BuildID }) {
			continue
		}
		m := namesake(h.Modules, p)
		if m.BuildID != "" {
			return nil, fmt.Errorf("%s has build ID %s, but %s was recorded from %s with build ID %s; name that build with --exe",
				p.Path, cmp.Or(p.BuildID, "(none)"), path, m.Path, m.BuildID)
		}
		bias, ok := m.Bias, true
		if m.Path == "" {
			bias, ok = inferBias(p, h)
		}
		if !ok {
			return nil, fmt.Errorf("%s does not fit the tracepoints of %s, which has no build ID or load address; "+
				"name the build that was traced, or leave --exe out", p.Path, path)
		}
		all.warn("the trace has no build ID for %s; its values are right only if that is the build that was traced", p.Path)
		s.unverified = append(s.unverified, image{p, bias})
	}
	return s, nil
}

// namesake returns the module that the user must have meant, if there are any.
func namesake(modules []target.Module, p *debuginfo.Program) (meant target.Module) {
	for _, m := range modules {
		if filepath.Base(m.Path) == filepath.Base(p.Path) {
			return m
		} else if m.Main {
			meant = m
		}
	}
	return meant
}

// of returns the file of a module, or nil. Libraries need not be named if they are still in place.
func (all *programs) of(m target.Module) *debuginfo.Program {
	if m.BuildID == "" {
		return nil
	}
	if i := slices.IndexFunc(all.named, func(p *debuginfo.Program) bool { return p.BuildID == m.BuildID }); i >= 0 {
		return all.named[i]
	}
	p, tried := all.found[m]
	if !tried {
		if p, _ = debuginfo.Open(m.Path); p != nil && p.BuildID != m.BuildID {
			p.Close()
			p = nil
		}
		all.found[m] = p
	}
	return p
}

func (all *programs) warnMissing(m target.Module) {
	all.warn("%s is missing or has changed; name the build that was traced with --exe", m.Path)
}

// unrandomised is where Linux puts a position-independent program that a debugger launches.
const unrandomised = 0x555555554000

// inferBias finds the load address that puts the most tracepoints where the user typed them.
func inferBias(p *debuginfo.Program, h *tracefile.Header) (best uint64, ok bool) {
	biases, spots := []uint64{0}, map[int]debuginfo.Spot{}
	for _, l := range h.Locations {
		if spot := debuginfo.ParseSpot(parseActions(l.Sources).at); spot != (debuginfo.Spot{}) {
			spots[l.Number] = spot
		}
	}
	if p.Movable {
		biases[0] = unrandomised
	}
	for _, l := range h.Locations {
		biases = append(biases, p.Biases(spots[l.Number], l.Addr)...)
	}
	bestScore := 0
	for _, bias := range biases {
		score := 0
		for _, l := range h.Locations {
			spot, named := spots[l.Number]
			switch {
			case !p.Holds(l.Addr-bias, elf.PF_X):
			case !named:
				score++
			case p.Confirms(spot, l.Addr-bias):
				score += 2
			default:
				score -= 2
			}
		}
		if score > bestScore {
			best, bestScore = bias, score
		}
	}
	return best, bestScore > 0
}
