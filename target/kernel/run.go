package kernel

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/cilium/ebpf"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/target"
	"github.com/tpserver/tpserver/target/kernel/internal/bpfgen"
)

// run is a target.Run.
type run struct {
	k      *kernel
	notify func(string)
	// cpus lists those that were online at the start.
	cpus   []int
	array  *sharedArray
	buffer *frames.Buffer
	env    bpfgen.Environment
	// held has what the probes share, but for the buffer.
	held resources

	// probes has all that the run has had, and planted those that are in now.
	probes  map[*target.Probe]*probe
	planted []*probe
	stopped bool
}

func (t tracer) Begin(o target.RunOptions) (target.Run, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r, err := t.begin(o)
	if err != nil {
		return nil, err
	}
	t.run = r
	return r, nil
}

func (k *kernel) begin(o target.RunOptions) (*run, error) {
	r := &run{k: k, notify: o.Notify, probes: map[*target.Probe]*probe{}}
	err := k.open()
	if err == nil {
		r.cpus, err = onlineCPUs()
	}
	if err == nil {
		o.Buffer.CPUs, err = ebpf.PossibleCPU()
	}
	if err == nil {
		_, r.env.Server, err = k.memory.self()
	}
	if err != nil {
		return nil, err
	}
	o.Buffer.Writers = bpfgen.Writers(o.Buffer.CPUs)
	layout := frames.NewLayout(o.Buffer)
	if excess := layout.Total + bpfgen.Slack - bpfgen.MaxMap; excess >= 0 {
		return nil, fmt.Errorf("eBPF cannot reach a buffer of %d MiB; set trace-buffer-size to at most %d, "+
			"or stream to a file with --output", layout.Size>>20, max(layout.Size-excess-1, 0)>>20<<20)
	}
	if r.array, err = newSharedArray(layout.Total + bpfgen.Slack); err != nil {
		return nil, err
	}
	r.buffer = frames.NewBuffer(r.array.bytes[:layout.Total], layout)
	for n := range layout.Writers - 1 {
		r.buffer.NewWriter(n, 0)
	}
	r.env.Layout, r.env.Buffer, r.env.Epoch = &r.buffer.Layout, r.array.FD(), epoch()
	r.findPerCPU(o.Buffer.CPUs)
	return r, nil
}

func (r *run) Buffer() *frames.Buffer { return r.buffer }

func (r *run) Add(wanted []*target.Probe) error {
	r.k.mu.Lock()
	defer r.k.mu.Unlock()
	if r.stopped {
		return errors.New("the trace run has ended")
	}
	probes, largest := make([]*probe, len(wanted)), 0
	for i, w := range wanted {
		p := &probe{wanted: w}
		var err error
		if p.place, err = r.k.locate(w.Request); err != nil {
			return p.fail(err)
		}
		probes[i], largest = p, max(largest, w.Program.Shape.Size)
	}
	if r.buffer.Chunks > 0 && !r.buffer.Holds(largest) {
		if err := r.regroup(largest); err != nil {
			return probes[0].fail(err)
		}
	}
	return r.plant(probes)
}

// plant loads all programs before it attaches any, so that the probes start close together.
func (r *run) plant(probes []*probe) error {
	// Of two kprobes at one address, the kernel runs the newer first.
	order := slices.Clone(probes)
	slices.Reverse(order)
	order = slices.DeleteFunc(order, func(p *probe) bool { return p.kind != kindKprobe })
	order = append(slices.DeleteFunc(slices.Clone(probes), func(p *probe) bool { return p.kind == kindKprobe }), order...)
	for _, step := range []func(*probe, *run) error{(*probe).load, (*probe).attach} {
		for _, p := range order {
			if p.kind == kindRefused {
				continue
			}
			if err := p.unlessRefused(step(p, r)); err != nil {
				return errors.Join(p.fail(err), r.unplant(probes))
			}
		}
	}
	if err := r.judgeRefusals(probes); err != nil {
		return errors.Join(err, r.unplant(probes))
	}
	for _, p := range probes {
		r.probes[p.wanted], r.planted = p, append(r.planted, p)
		r.k.log.Debug("planted", "tracepoint", p.wanted.Policy.Tracepoint, "kind", p.kind, "at", p.detail, "instructions", len(p.code))
	}
	return nil
}

// judgeRefusals fails for a tracepoint that is left with no probe, and warns of one that lacks some.
func (r *run) judgeRefusals(probes []*probe) error {
	served, refused := map[int]int{}, map[int][]*probe{}
	for _, p := range slices.Concat(r.planted, probes) {
		if p.kind != kindRefused {
			served[p.wanted.Policy.Tracepoint]++
		}
	}
	for _, p := range probes {
		if n := p.wanted.Policy.Tracepoint; p.kind == kindRefused {
			if refused[n] = append(refused[n], p); served[n] == 0 {
				return p.fail(errors.New(p.detail))
			}
		}
	}
	for _, n := range slices.Sorted(maps.Keys(refused)) {
		r.notify(fmt.Sprintf("tracepoint %d will not fire at %d of its %d locations, which can have no probe; \"monitor probes\" says why",
			n, len(refused[n]), len(refused[n])+served[n]))
	}
	return r.unplant(slices.Concat(slices.Collect(maps.Values(refused))...)) // a call site's event may be on already
}

// unplant returns when the probes are out and their last hits have ended.
func (r *run) unplant(probes []*probe) error {
	if len(probes) == 0 {
		return nil
	}
	for _, p := range probes {
		p.missed = p.misses(r.k)
	}
	// Each waits for the kernel's grace periods, which they can share.
	var closing sync.WaitGroup
	errs, turns := make([]error, len(probes)), make(chan struct{}, 32)
	for i, p := range probes {
		turns <- struct{}{}
		closing.Go(func() {
			errs[i], p.main, p.kprobeEvent = p.held.Close(), nil, 0
			<-turns
		})
	}
	closing.Wait()
	r.planted = slices.DeleteFunc(r.planted, func(p *probe) bool { return len(p.held) == 0 })
	return errors.Join(append(errs, r.awaitHits())...)
}

// awaitHits waits for every program that is running. The kernel does that after a change to a map of maps.
func (r *run) awaitHits() error {
	spec := &ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1}
	inner, err := ebpf.NewMap(spec)
	if err != nil {
		return explain("wait for the last hits", err)
	}
	defer inner.Close()
	outer, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.ArrayOfMaps, KeySize: 4, ValueSize: 4, MaxEntries: 1, InnerMap: spec})
	if err != nil {
		return explain("wait for the last hits", err)
	}
	defer outer.Close()
	return outer.Put(uint32(0), inner)
}

// regroup makes room for larger frames. The size of a chunk is compiled into every probe.
func (r *run) regroup(frameSize int) error {
	if r.buffer.Streaming { // refused, with no need to disturb the probes
		return r.buffer.Regroup(frameSize)
	}
	probes := slices.DeleteFunc(slices.Clone(r.planted), r.unloaded)
	if err := r.unplant(slices.Clone(r.planted)); err != nil {
		return err
	}
	if len(probes) > 0 {
		r.notify("the probes were out for a moment while the buffer was rearranged for larger frames, and may have missed hits")
	}
	return errors.Join(r.buffer.Regroup(frameSize), r.plant(probes))
}

func (r *run) Remove(wanted []*target.Probe) error {
	r.k.mu.Lock()
	defer r.k.mu.Unlock()
	return r.unplant(slices.DeleteFunc(slices.Clone(r.planted), func(p *probe) bool { return !slices.Contains(wanted, p.wanted) }))
}

// Refresh has nothing to do: every hit tests its switch.
func (*run) Refresh() error { return nil }

func (*run) Ended() string { return "" }

// unloaded reports whether a probe's module has gone, or had when the probe was taken out.
func (r *run) unloaded(p *probe) bool {
	if p.module != (listedModule{}) && len(p.held) > 0 && !slices.Contains(listModules(), p.module) {
		p.kind = kindUnloaded
	}
	return p.kind == kindUnloaded
}

func (r *run) State(wanted *target.Probe) target.ProbeState {
	r.k.mu.Lock()
	defer r.k.mu.Unlock()
	p := r.probes[wanted]
	if p == nil {
		return target.ProbeState{Kind: "off"}
	}
	r.unloaded(p)
	state := target.ProbeState{Kind: p.kind, Detail: p.detail}
	if n := p.misses(r.k); n > 0 {
		state.Detail += fmt.Sprintf("; the kernel skipped %d hits", n)
	}
	return state
}

func (r *run) Disassemble(wanted *target.Probe) (string, error) {
	r.k.mu.Lock()
	defer r.k.mu.Unlock()
	p := r.probes[wanted]
	if p == nil {
		return "", errors.New("the probe has not been planted")
	}
	return bpfgen.Listing(p.code), nil
}

func (r *run) Stop() error {
	r.k.mu.Lock()
	defer r.k.mu.Unlock()
	return r.stop()
}

func (r *run) stop() error {
	r.stopped = true
	probes := slices.Clone(r.planted)
	for _, p := range probes {
		r.unloaded(p)
	}
	err := errors.Join(r.unplant(probes), r.held.Close())
	for _, p := range probes {
		if p.missed > 0 {
			r.notify(fmt.Sprintf("the kernel skipped %d hits of tracepoint %d, which came inside another probe or "+
				"with too many calls waiting to return; their condition was not evaluated", p.missed, p.wanted.Policy.Tracepoint))
		}
	}
	return err
}

func (r *run) Close() error {
	r.k.mu.Lock()
	defer r.k.mu.Unlock()
	err := r.stop()
	if r.array != nil {
		err = errors.Join(err, r.array.Close())
	}
	r.array = nil
	return err
}
