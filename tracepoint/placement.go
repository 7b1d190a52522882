package tracepoint

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/target"
)

// unloaded is the kind of a probe whose library has gone.
const unloaded = "unloaded"

// probe is one site of a location. It keeps its sources, and so its counts, when it is planted again.
type probe struct {
	*target.Probe
	// planted says that the target has it now, and known that the target has ever had it.
	planted, known bool
}

func (p *probe) sources() []int {
	if p.StepProgram != nil {
		return []int{p.Policy.Source, p.StepPolicy.Source}
	}
	return []int{p.Policy.Source}
}

// placement is a location in a run.
type placement struct {
	location *location
	// compiled is the definition that the probes were made from.
	compiled tracedef.Location
	probes   []*probe
	// history also has the probes of the location's earlier definitions.
	history  []*probe
	switches bool
	// onlyPC says that its hits ask for no register but the PC.
	onlyPC bool
	// inlined says why a location that uses $kret has no probe.
	inlined error
}

func (p *placement) largestFrame() (size int) {
	for _, probe := range p.probes {
		size = max(size, probe.Program.Shape.Size)
		if probe.StepProgram != nil {
			size = max(size, probe.StepProgram.Shape.Size)
		}
	}
	return size
}

// place gives prepared locations their sources, and plants all of them or none.
func (r *run) place(placements []*placement) error {
	var wanted []*probe
	for _, p := range placements {
		number := p.compiled.Number
		_, seen := r.passSources[number]
		if _, awaited := r.defs.awaited[number]; !seen && !awaited {
			r.buffer.Switch(uint64(number), r.defs.enabled(number))
		}
		if p.inlined != nil {
			r.gaps.add(fmt.Sprintf("tracepoint %d will not fire at one location: %v", number, p.inlined))
		}
		if !r.claimReturn(p) {
			p.probes = nil
		}
		for _, probe := range p.probes {
			if err := r.register(&p.compiled, probe); err != nil {
				return err
			}
		}
		if r.wanted(p.location) {
			wanted = append(wanted, p.probes...)
		}
	}
	r.announce()
	if err := r.plant(wanted); err != nil {
		return err
	}
	for _, p := range placements {
		if old := r.placements[p.location.id()]; old != nil {
			p.history = old.history
		}
		p.history = append(p.history, p.probes...)
		r.placements[p.location.id()] = p
		r.probes = append(r.probes, p.probes...)
	}
	return nil
}

// wanted reports whether a location belongs in the program. A switch covers a whole tracepoint,
// so a location that is disabled beside an enabled one has to stay out. If all are disabled they
// go in, switched off, for $enable to find.
func (r *run) wanted(l *location) bool { return l.Enabled || !r.defs.enabled(l.Number) }

func (r *run) register(l *tracedef.Location, p *probe) (err error) {
	policy := func(source frames.Source, program *agentexpr.Program) (frames.Policy, error) {
		source.Tracepoint, source.Location, source.Shape = l.Number, l.Addr, program.Shape
		id, err := r.buffer.AddSource(&source)
		return frames.Policy{Source: id, Tracepoint: l.Number, Optional: program.Optional}, err
	}
	source := frames.Source{PC: p.PC, Return: p.Return, Missing: p.Missing}
	if p.Marker != nil && slices.ContainsFunc(l.Actions, func(a tracedef.Action) bool { return a.Kind == tracedef.MarkerData }) {
		source.Format = p.Marker.Format
	}
	if p.Policy, err = policy(source, p.Program); err != nil {
		return err
	}
	if _, seen := r.passSources[l.Number]; !seen {
		r.passSources[l.Number] = p.Policy.Source
	}
	p.Policy.PassCount, p.Policy.PassSource = l.PassCount, r.passSources[l.Number]
	if p.StepProgram != nil {
		p.StepPolicy, err = policy(frames.Source{Step: true}, p.StepProgram)
	}
	return err
}

func (r *run) plant(probes []*probe) error {
	probes = slices.DeleteFunc(slices.Clone(probes), func(p *probe) bool { return p.planted })
	if len(probes) == 0 {
		return nil
	}
	// The target takes no probe back that it has removed, so it gets copies.
	copies := make([]*target.Probe, len(probes))
	for i, p := range probes {
		copies[i] = new(*p.Probe)
	}
	r.forgetIndex()
	if err := r.live.Add(copies); err != nil {
		return err
	}
	for i, p := range probes {
		p.Probe, p.planted, p.known = copies[i], true, true
	}
	return nil
}

func (r *run) unplant(probes []*probe) error {
	var planted []*target.Probe
	for _, p := range probes {
		if p.planted {
			planted, p.planted = append(planted, p.Probe), false
		}
	}
	if len(planted) == 0 {
		return nil
	}
	return r.live.Remove(planted)
}

// add plants a location that was defined during the run. GDB repeats definitions whenever
// a library loads, and an unchanged probe stays as it is so that it misses no hit.
func (r *run) add(l *location) error {
	old := r.placements[l.id()]
	if old != nil && len(old.probes) > 0 && sameHit(old.compiled, l.Location) && !slices.ContainsFunc(old.probes, r.gone) {
		if old.compiled.Enabled == l.Enabled {
			return nil
		}
		return r.follow(l.Number)
	}
	p, err := r.prepare(l)
	if err == nil && p.switches && !r.switches {
		err = fmt.Errorf("tracepoint %d: a run that started without $enable and $disable cannot gain them; use tstop and tstart", l.Number)
	}
	if err != nil {
		if old != nil { // the old definition stays in force
			l.Location = old.compiled
		}
		return err
	}
	if old != nil {
		if err := r.unplant(old.probes); err != nil {
			return err
		}
	}
	r.modules.survey()
	if err := r.place([]*placement{p}); err != nil {
		return err
	}
	if l.Enabled && !r.switches && !r.buffer.On(l.Number) {
		return r.follow(l.Number)
	}
	return nil
}

func (r *run) gone(p *probe) bool { return p.planted && r.live.State(p.Probe).Kind == unloaded }

// noteSources passes the text of a location that is planted on to the trace file.
func (r *run) noteSources(l *location) {
	if p := r.placements[l.id()]; p != nil {
		p.compiled.Sources = l.Sources
		r.announce()
	}
}

// follow makes a tracepoint's probes match the locations that GDB has enabled.
func (r *run) follow(number int) error {
	on := r.defs.enabled(number)
	if !on {
		r.buffer.Switch(uint64(number), false)
	}
	var in, out []*probe
	for _, l := range r.defs.byNumber[number] {
		p := r.placements[l.id()]
		switch {
		case p == nil:
			continue
		case !r.wanted(l):
			out = append(out, p.probes...)
		case on || r.switches:
			in = append(in, p.probes...)
		}
		p.compiled.Enabled = l.Enabled
	}
	if err := errors.Join(r.unplant(out), r.plant(in)); err != nil {
		return err
	}
	r.buffer.Switch(uint64(number), on)
	return r.live.Refresh()
}
