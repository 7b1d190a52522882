package kernel

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tpserver/tpserver/target"
	"github.com/tpserver/tpserver/target/kernel/internal/bpfgen"
)

// tracer is a kernel as a target.GeneralOnly.
type tracer struct{ *kernel }

func (tracer) GeneralOnly() {}

// The kinds of probe, as "monitor probes" shows them.
const (
	kindKprobe   = "kprobe"
	kindReturn   = "kretprobe"
	kindEvent    = "event"
	kindSite     = "site"
	kindWatch    = "watch"
	kindUnloaded = "unloaded"
	kindRefused  = "refused"
)

// refusal says why one instruction can have no probe. An inlined function has many locations, often
// with some of this sort, and GDB cannot leave those out. So only a tracepoint that has no other fails.
type refusal string

func (r refusal) Error() string { return string(r) }

func refuse(format string, args ...any) error { return refusal(fmt.Sprintf(format, args...)) }

// place is how a request is served.
type place struct {
	target.Site
	kind, detail string
	// kprobe is the address for one, or 0.
	kprobe uint64
	event  *event
	// eventID is perf's number for the event.
	eventID uint64
	hook    bpfgen.Hook
	// module holds the place, unless it is zero.
	module listedModule
}

// unlessRefused returns any error but a refusal, which it keeps as the place's detail.
func (p *place) unlessRefused(err error) error {
	if why, ok := errors.AsType[refusal](err); ok {
		p.kind, p.detail, err = kindRefused, string(why), nil
	}
	return err
}

func (t tracer) Markers() ([]target.Marker, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c, err := t.survey()
	if err != nil {
		return nil, err
	}
	events, err := t.listEvents(c)
	markers := make([]target.Marker, len(events))
	for i, e := range events {
		markers[i], _ = t.marker(e) // Locate says what is wrong with one
	}
	return markers, err
}

func (t tracer) Locate(r target.Request) ([]target.Site, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p, err := t.locate(r)
	if err != nil {
		return nil, err
	}
	return []target.Site{p.Site}, nil
}

func (k *kernel) locate(r target.Request) (*place, error) {
	if r.Stepping {
		return nil, errors.New("while-stepping would have to stop the kernel; remove it, and put tracepoints on the instructions of interest")
	}
	c, err := k.survey()
	if err != nil {
		return nil, err
	}
	p := &place{Site: target.Site{Request: r}}
	s := c.before(r.Addr)
	switch {
	case r.Watch != nil:
		s, err = symbol{}, p.watch()
	case strings.HasPrefix(s.name, iteratorPrefix), strings.HasPrefix(s.name, "event_") && !s.code && s.addr == r.Addr:
		err = k.atMarker(p, c, s)
	default:
		err = p.unlessRefused(k.inCode(p, c))
	}
	if i := slices.IndexFunc(c.listed, func(m listedModule) bool { return m.name == s.module }); i >= 0 {
		p.module = c.listed[i]
	}
	p.Missing = p.hook.Missing()
	return p, err
}

func (p *place) watch() error {
	w := p.Watch
	if !bpfgen.InKernel(w.Addr) {
		return fmt.Errorf("%#x is not an address in the kernel; watch one that is", w.Addr)
	}
	p.kind, p.detail = kindWatch, fmt.Sprintf("%d bytes at %#x", w.Length, w.Addr)
	p.hook = bpfgen.Hook{Watched: w.Addr, WatchSize: w.Length}
	return nil
}

func (k *kernel) inCode(p *place, c *catalog) error {
	function, ok := c.function(p.Addr)
	if c.address("_sinittext") <= p.Addr && p.Addr < c.address("_einittext") {
		return refuse("%s ran only while the kernel started, and has been freed; trace other code", c.describe(p.Addr))
	} else if !ok {
		return refuse("%#x is not in the code of the kernel or of a loaded module; check that GDB has the vmlinux "+
			"of this kernel, and load a module's symbols with \"monitor symbols\"", p.Addr)
	}
	if _, err := kprobeSource(); err != nil {
		return err
	}
	if p.Return {
		return p.atReturn(c, function)
	}
	p.kind, p.kprobe, p.PC, p.detail = kindKprobe, p.Addr, p.Addr, c.describe(p.Addr)
	branches, _ := k.listBranches(c) // without them, the kernel still refuses a kprobe at one
	if i := slices.IndexFunc(branches, func(b branch) bool { return b.addr == p.Addr }); i >= 0 {
		return k.atBranch(p, c, branches, branches[i])
	}
	return nil
}

// atReturn finds the function's entry. A cold part has a symbol too, but is reached by a jump,
// and a return probe there would replace whatever is on top of the stack.
func (p *place) atReturn(c *catalog, part symbol) error {
	entries := []symbol{part}
	if name, _, cold := strings.Cut(part.name, ".cold"); cold {
		entries = c.all(func(s symbol) bool { return s.code && s.name == name && s.module == part.module })
	}
	if len(entries) != 1 {
		return refuse("cannot tell which function %s belongs to; put the tracepoint at the function's start", c.describe(p.Addr))
	}
	p.kind, p.kprobe, p.detail = kindReturn, entries[0].addr, c.describe(entries[0].addr)
	p.Function = &target.Function{Start: p.kprobe}
	for _, alias := range c.all(func(s symbol) bool { return s.addr == p.kprobe }) {
		p.Function.Names = append(p.Function.Names, alias.name)
	}
	return nil
}

func (k *kernel) atBranch(p *place, c *catalog, all []branch, b branch) error {
	e, err := k.findEvent(c, func(e *event) bool { return e.name == b.event })
	if err != nil {
		return err
	}
	shared := slices.ContainsFunc(all, func(other branch) bool { return other.target == b.target && other != b })
	if e == nil || shared {
		return refuse("the kernel forbids a probe at %s, because it rewrites that instruction (a static branch); "+
			"trace the one before or after it, as shown by \"x/2i %#x\"", p.detail, p.Addr)
	}
	p.kind, p.kprobe, p.detail = kindSite, b.target, fmt.Sprintf("%v in %s", e, p.detail)
	return k.withEvent(p, e, target.Marker{Addr: p.Addr, Name: e.String()})
}

func (k *kernel) atMarker(p *place, c *catalog, s symbol) error {
	e, err := k.findEvent(c, func(e *event) bool { return e.symbol == s })
	switch {
	case err != nil:
		return err
	case e == nil:
		return fmt.Errorf("%s belongs to no trace event; choose one from \"info static-tracepoint-markers\"", s.name)
	case p.Return:
		return fmt.Errorf("$kret has no value at the marker %v; trace a function instead", e)
	case !k.isEntry(s.addr, p.Addr):
		return fmt.Errorf("%s stands for the marker %v, and does not run; use \"trace *%s\"", c.describe(p.Addr), e, s.name)
	}
	marker, err := k.marker(e)
	if err != nil {
		return err
	}
	p.kind, p.PC, p.detail = kindEvent, p.Addr, e.String()
	p.hook = bpfgen.Hook{Kind: bpfgen.Arguments, Args: len(marker.Args)}
	return k.withEvent(p, e, marker)
}

func (k *kernel) withEvent(p *place, e *event, marker target.Marker) error {
	format, err := k.format(e)
	if err != nil {
		return err
	}
	if e.isSyscall() { // the first field is the call's number
		for n, field := range format.Fields[min(1, len(format.Fields)):] {
			marker.Args = append(marker.Args, bpfgen.Argument(n, field.Size, field.Signed))
		}
		p.hook = bpfgen.Hook{Kind: bpfgen.Record, Args: len(marker.Args)}
	}
	marker.EventSize = format.Size()
	marker.Format = func(items [][]byte) string {
		if len(items) == 0 || items[0] == nil {
			return ""
		}
		return format.Text(items[0])
	}
	p.Marker, p.event, p.eventID = &marker, e, format.ID
	return nil
}

// isEntry reports whether only endbr64 and the call for ftrace lie between a function's start and addr.
// GDB puts "trace FUNCTION" after those, and they leave the arguments alone.
func (k *kernel) isEntry(start, addr uint64) bool {
	const endbrSize, callSize = 4, 5
	w := walker{k: k}
	code := w.read(start, endbrSize+callSize)
	// The kernel replaces an endbr64 that nothing needs with a no-op, and the call while ftrace is off.
	for _, endbr := range []string{"\xf3\x0f\x1e\xfa", "\x66\x0f\x1f\x00", "\x0f\x1f\x40\xd6"} {
		if addr != start && bytes.HasPrefix(code, []byte(endbr)) {
			start, code = start+endbrSize, code[endbrSize:]
		}
	}
	isCall := code[0] == 0xe8 || bytes.HasPrefix(code, []byte("\x0f\x1f\x44\x00\x00"))
	return addr == start || addr == start+callSize && isCall
}
