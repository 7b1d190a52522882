package tracepoint

import (
	"fmt"
	"reflect"
	"slices"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/plan"
	"github.com/tpserver/tpserver/internal/tracedef"
)

// Limits on what a client can make the server hold.
const (
	maxLocations       = frames.MaxSources / 2
	maxDefinitionBytes = 64 << 20
	// pieceOverhead is charged for each action and source line, so that empty ones are not free.
	pieceOverhead = 80
)

type locationID struct {
	number int
	addr   uint64
}

type location struct {
	tracedef.Location
	// incomplete says that more actions are to come, and stepping that they are for while-stepping.
	incomplete, stepping bool
	// retired says that it came from a plan, and that a file which it needs has been unloaded.
	retired bool
	bytes   int
}

func (l *location) id() locationID { return locationID{l.Number, l.Addr} }

// Range is the addresses from Start up to, but not including, End.
type Range struct{ Start, End uint64 }

// definitions is what GDB sends between QTinit and QTStart, and what it adds during the run.
type definitions struct {
	locations []*location
	byID      map[locationID]*location
	byNumber  map[int][]*location
	variables []tracedef.Variable
	// planned has a plan's locations as last resolved. They may be in libraries that load
	// later, so awaited has the plan's tracepoints, and whether each is enabled.
	planned []plan.Resolved
	awaited map[int]bool
	// held is a location that a run will get once its source text has come.
	held     *location
	readOnly []Range
	bytes    int
}

func newDefinitions() *definitions {
	return &definitions{byID: map[locationID]*location{}, byNumber: map[int][]*location{}}
}

// Define adds a location, or replaces the one with that number and address. With more set,
// AddActions follows. During a run, a location is planted as soon as it is complete. For a few,
// that takes their source text, or else a call of EndSources.
func (e *Experiment) Define(l tracedef.Location, more bool) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	defined, err := e.defs.define(l)
	if err != nil {
		return err
	}
	return e.extended(defined, more)
}

// AddActions extends a location. From the first call with stepping set, its actions are
// those of while-stepping, because GDB marks only the first packet of those.
func (e *Experiment) AddActions(number int, addr uint64, actions []tracedef.Action, stepping, more bool) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	l, err := e.defs.find(number, addr)
	if err != nil {
		return err
	}
	if err := e.defs.charge(l, actionBytes(actions)); err != nil {
		return err
	}
	if l.stepping = l.stepping || stepping; l.stepping {
		l.StepActions = append(l.StepActions, actions...)
	} else {
		l.Actions = append(l.Actions, actions...)
	}
	return e.extended(l, more)
}

// AddSource keeps a piece of what the user typed. A piece whose start is not 0 continues the last one.
func (e *Experiment) AddSource(number int, addr uint64, s tracedef.Source, start int) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	l, err := e.defs.find(number, addr)
	if err != nil {
		return err
	}
	last := len(l.Sources) - 1
	if start != 0 && (last < 0 || l.Sources[last].Kind != s.Kind || len(l.Sources[last].Text) != start) {
		return fmt.Errorf("tracepoint %d: source text at offset %d continues nothing", number, start)
	}
	if err := e.defs.charge(l, pieceOverhead+len(s.Text)); err != nil {
		return err
	}
	if start != 0 {
		l.Sources[last].Text += s.Text
	} else {
		l.Sources = append(l.Sources, s)
	}
	// GDB announces actions even if the list compiles to none. Sources always come after them.
	if l.incomplete || e.defs.held == l {
		return e.extended(l, false)
	}
	if e.running() {
		e.run.noteSources(l)
	}
	return nil
}

// EndSources says that no more source text is to come for the last location.
func (e *Experiment) EndSources() {
	e.mu.Lock()
	defer e.mu.Unlock()
	if l := e.defs.held; l != nil && e.running() {
		e.report(e.add(l))
	}
}

func (e *Experiment) extended(l *location, more bool) error {
	if l.incomplete = more; more || !e.running() {
		return nil
	}
	if e.run.awaitsSource(l) {
		e.defs.held = l
		return nil
	}
	return e.add(l)
}

// add forgets a location that the run refuses, so that no later GDB takes it for planted.
func (e *Experiment) add(l *location) error {
	e.defs.held = nil
	err := e.run.add(l)
	if err != nil && e.run.placements[l.id()] == nil {
		e.defs.remove(l)
	}
	return err
}

// Enable switches a location on or off.
func (e *Experiment) Enable(number int, addr uint64, on bool) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	l := e.defs.byID[locationID{number, addr}]
	if l == nil {
		// GDB sends no location that is pending, or disabled when it is created, yet switches
		// those too. It sends the definition once the location can be planted.
		return nil
	}
	l.Enabled = on
	if !e.running() {
		return nil
	}
	return e.run.follow(number)
}

// SetReadOnly lists the program's constant sections, at their link-time addresses.
func (e *Experiment) SetReadOnly(ranges []Range) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.defs.readOnly = slices.Clone(ranges)
}

// Locations returns the locations of the current or last run, or else those defined so far.
func (e *Experiment) Locations() []tracedef.Location {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.shown().list()
}

// Usage returns what a location has recorded in the current or last run.
func (e *Experiment) Usage(number int, addr uint64) tracedef.Usage {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.run == nil {
		return tracedef.Usage{}
	}
	return e.run.usage(locationID{number, addr})
}

// shown returns the definitions that go with the frames.
func (e *Experiment) shown() *definitions {
	if e.run != nil {
		return e.run.defs
	}
	return e.defs
}

func (d *definitions) list() []tracedef.Location {
	list := make([]tracedef.Location, len(d.locations))
	for i, l := range d.locations {
		list[i] = l.Location
		list[i].Sources = slices.Clone(l.Sources)
	}
	return list
}

func (d *definitions) define(def tracedef.Location) (*location, error) {
	if def.Number < 1 || def.Number > frames.MaxTracepoint {
		return nil, fmt.Errorf("tracepoint numbers go from 1 to %d, not %d; restart GDB to number them afresh",
			frames.MaxTracepoint, def.Number)
	}
	l := d.byID[locationID{def.Number, def.Addr}]
	known := l != nil
	if !known {
		if len(d.locations) == maxLocations {
			return nil, fmt.Errorf("a run may have at most %d tracepoint locations; delete some", maxLocations)
		}
		l = &location{}
	}
	bytes := len(def.Condition) + actionBytes(def.Actions) + actionBytes(def.StepActions)
	if err := d.charge(l, bytes-l.bytes); err != nil {
		return nil, err
	}
	*l = location{Location: def, bytes: bytes}
	if !known {
		d.locations = append(d.locations, l)
		d.byID[l.id()] = l
		d.byNumber[l.Number] = append(d.byNumber[l.Number], l)
	}
	return l, nil
}

func (d *definitions) remove(l *location) {
	same := func(other *location) bool { return other == l }
	d.locations = slices.DeleteFunc(d.locations, same)
	d.byNumber[l.Number] = slices.DeleteFunc(d.byNumber[l.Number], same)
	delete(d.byID, l.id())
	d.bytes -= l.bytes
}

func (d *definitions) find(number int, addr uint64) (*location, error) {
	if l := d.byID[locationID{number, addr}]; l != nil {
		return l, nil
	}
	return nil, fmt.Errorf("tracepoint %d has no location at %#x; define that first", number, addr)
}

func (d *definitions) charge(l *location, bytes int) error {
	if d.bytes+bytes > maxDefinitionBytes {
		return fmt.Errorf("the tracepoints' definitions may take at most %d MiB; delete some", maxDefinitionBytes>>20)
	}
	d.bytes, l.bytes = d.bytes+bytes, l.bytes+bytes
	return nil
}

// enabled reports whether any location of a tracepoint is enabled.
func (d *definitions) enabled(number int) bool {
	return d.awaited[number] || slices.ContainsFunc(d.byNumber[number], func(l *location) bool { return l.Enabled })
}

func actionBytes(actions []tracedef.Action) (bytes int) {
	for _, a := range actions {
		bytes += pieceOverhead + len(a.Code)
		if a.Mask != nil {
			bytes += a.Mask.BitLen() / 8
		}
	}
	return bytes
}

// sameHit reports whether two definitions of a location do the same in a hit.
func sameHit(a, b tracedef.Location) bool {
	a.Enabled, a.Sources = b.Enabled, b.Sources
	return reflect.DeepEqual(a, b)
}

// has reports whether a tracepoint has a location, or is sure to get one.
func (d *definitions) has(number int) bool {
	_, awaited := d.awaited[number]
	return awaited || len(d.byNumber[number]) > 0
}
