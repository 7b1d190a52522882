package kernel

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/target"
	"github.com/tpserver/tpserver/target/kernel/internal/bpfgen"
)

// resources closes what it holds in the opposite order.
type resources []io.Closer

func (r *resources) add(c io.Closer) { *r = append(*r, c) }

func (r *resources) Close() (err error) {
	for _, c := range slices.Backward(*r) {
		err = errors.Join(err, c.Close())
	}
	*r = nil
	return err
}

// probe is a target.Probe in a run.
type probe struct {
	*place
	wanted *target.Probe

	code asm.Instructions
	// main runs the hit. helper fills the stage, or turns a call site's event on.
	main, helper *ebpf.Program
	// previous is for a watch.
	previous *sharedArray
	// held has the programs and maps, then what attaches them. It is empty while the probe is out.
	held resources
	// kprobeEvent is valid while the probe is in, if it is not 0.
	kprobeEvent perfEvent
	// missed counts the hits that the kernel skipped while the probe was in before.
	missed uint64
}

func (p *probe) fail(err error) error {
	return fmt.Errorf("tracepoint %d: %w", p.wanted.Policy.Tracepoint, err)
}

func (p *probe) loadProgram(kind ebpf.ProgramType, code asm.Instructions) (*ebpf.Program, error) {
	program, err := loadProgram(kind, code)
	if errors.Is(err, unix.EFAULT) { // for which the library keeps the verifier's log to itself
		return nil, unverifiable("it has too many branches")
	} else if err != nil {
		return nil, explain("load the code", err)
	}
	p.held.add(program)
	return program, nil
}

// load compiles and loads the probe's programs, and attaches nothing.
func (p *probe) load(r *run) error {
	hit := &bpfgen.Hit{Program: p.wanted.Program, Policy: p.wanted.Policy, Hook: p.hook}
	if err := errors.Join(r.provide(hit), p.loadMaps(hit)); err != nil {
		return err
	}
	var err error
	if p.code, err = bpfgen.Compile(hit, &r.env); err != nil {
		return err
	}
	main, helper := ebpf.TracePoint, ebpf.Kprobe
	switch {
	case p.kind == kindWatch:
		main = ebpf.PerfEvent
	case hit.Hook.Kind == bpfgen.Registers:
		main = ebpf.Kprobe
	case hit.Hook.Kind == bpfgen.Arguments:
		main, helper = ebpf.RawTracepoint, ebpf.TracePoint
	}
	if p.main, err = p.loadProgram(main, p.code); err != nil {
		return err
	}
	if p.helper = nil; hit.Hook.Stage != 0 {
		p.helper, err = p.loadProgram(helper, bpfgen.CompileStager(hit, &r.env, p.Marker.EventSize))
	} else if p.kind == kindSite {
		p.helper, err = p.loadProgram(ebpf.RawTracepoint, bpfgen.Nothing())
	}
	return err
}

// loadMaps makes the maps that are the probe's own, and completes the hook.
func (p *probe) loadMaps(hit *bpfgen.Hit) (err error) {
	if p.kind == kindWatch {
		if p.previous, err = newSharedArray(pageSize); err != nil {
			return err
		}
		p.held.add(p.previous)
		hit.Hook.Previous = p.previous.FD()
	}
	wantsRecord := slices.ContainsFunc(hit.Program.Code, func(in ir.Inst) bool { return in.Op == ir.PutEvent })
	if !wantsRecord || hit.Hook.Kind == bpfgen.Record {
		return nil
	}
	stage, err := ebpf.NewMap(&ebpf.MapSpec{
		Name: "tpserver", Type: ebpf.PerCPUArray, KeySize: 4, ValueSize: uint32(bpfgen.StageSize(p.Marker.EventSize)), MaxEntries: 1,
	})
	if err != nil {
		return explain("create a map", err)
	}
	p.held.add(stage)
	if hit.Hook.Stage = stage.FD(); p.kind == kindSite {
		hit.Hook.Kind = bpfgen.RecordAtSite
	}
	return nil
}

// attach puts the probe in. An event calls its listeners in the order in which they came,
// so a program that fills the stage with a record goes before the one that takes it.
func (p *probe) attach(r *run) error {
	programs := []*ebpf.Program{p.helper, p.main}
	if p.kind == kindSite && p.helper.Type() == ebpf.Kprobe {
		slices.Reverse(programs) // no registers are staged before there is a taker
	}
	for _, program := range programs {
		if program == nil {
			continue
		}
		if err := p.attachProgram(r, program); err != nil {
			return err
		}
	}
	return nil
}

func (p *probe) attachProgram(r *run, program *ebpf.Program) (err error) {
	var attachment io.Closer
	switch program.Type() {
	case ebpf.PerfEvent:
		return p.attachWatch(r)
	case ebpf.Kprobe:
		return p.attachKprobe(r, program)
	case ebpf.RawTracepoint:
		attachment, err = link.AttachRawTracepoint(link.RawTracepointOptions{Name: p.event.name, Program: program})
	default:
		attachment, err = hookPerfEvent(unix.PerfEventAttr{Type: unix.PERF_TYPE_TRACEPOINT, Config: p.eventID}, r.cpus[0], program)
	}
	if errors.Is(err, unix.E2BIG) {
		return fmt.Errorf("%v has as many listeners as the kernel allows; delete some of its tracepoints", p.event)
	} else if err != nil {
		return explain("listen to "+p.event.String(), err)
	}
	p.held.add(attachment)
	return nil
}

func (p *probe) attachKprobe(r *run, program *ebpf.Program) error {
	source, err := kprobeSource()
	if err != nil {
		return err
	}
	attr := unix.PerfEventAttr{Type: source, Ext2: p.kprobe}
	if p.kind == kindReturn {
		attr.Config = 1
	}
	e, err := hookPerfEvent(attr, r.cpus[0], program)
	switch {
	case err == nil:
		p.kprobeEvent = e
		p.held.add(e)
		return nil
	case errors.Is(err, unix.EILSEQ):
		return fmt.Errorf("%s is inside an instruction; use an address from \"disassemble\"", p.detail)
	case errors.Is(err, unix.EINVAL), errors.Is(err, unix.EBUSY), errors.Is(err, unix.ENOENT):
		return refuse("the kernel forbids a probe at %s: the function is on the kprobe blacklist or marked notrace, "+
			"or the instruction cannot be moved; trace another instruction, a caller or a marker", p.detail)
	}
	return explain("place a kprobe at "+p.detail, err)
}

func (p *probe) attachWatch(r *run) error {
	const onWrite = 2 // HW_BREAKPOINT_W
	w := p.Watch
	if err := r.k.memory.readAll(w.Addr, p.previous.bytes[:w.Length]); err != nil {
		return fmt.Errorf("%w; watch memory that exists", err)
	}
	attr := unix.PerfEventAttr{
		Type: unix.PERF_TYPE_BREAKPOINT, Bits: unix.PerfBitPinned, Bp_type: onWrite, Ext1: w.Addr, Ext2: uint64(w.Length),
	}
	for _, cpu := range r.cpus {
		e, err := hookPerfEvent(attr, cpu, p.main)
		switch {
		case errors.Is(err, unix.ENOSPC):
			return errors.New("the processor's four debug registers are all in use; watch fewer addresses")
		case errors.Is(err, unix.EINVAL):
			return fmt.Errorf("the kernel forbids a watch on the %s; watch other memory", p.detail)
		case errors.Is(err, unix.EPERM):
			return errors.New("a watch on the kernel's memory needs CAP_SYS_ADMIN; run tpserver as root")
		case err != nil:
			return explain("watch the "+p.detail, err)
		}
		p.held.add(e)
	}
	return nil
}

// misses counts the hits that the kernel skipped, as far as it has counted them itself.
func (p *probe) misses(k *kernel) uint64 {
	n := p.missed
	if len(p.held) == 0 || p.main == nil {
		return n
	}
	if stats, err := p.main.Stats(); err == nil {
		n += stats.RecursionMisses
	}
	if w := (walker{k: k}); p.kprobeEvent != 0 {
		if skipped := w.kprobeMisses(int(p.kprobeEvent)); w.err == nil {
			n += skipped
		}
	}
	return n
}
