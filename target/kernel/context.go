package kernel

import (
	"errors"
	"fmt"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/target/kernel/internal/bpfgen"
)

// This file sets up what special variables need beyond the buffer.

// maxThreads bounds the live threads that have assigned a per-thread variable.
const maxThreads = 16384

func epoch() uint64 {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // fails only for a bad clock or pointer
	return uint64(time.Now().UnixNano() - now.Nano())
}

func (r *run) private(cpu, offset int) *atomic.Uint64 {
	return r.buffer.Word(r.buffer.WriterOffset(cpu*bpfgen.Levels) + offset)
}

// findPerCPU leaves the per-CPU data unknown in a kernel that lists no data symbols.
func (r *run) findPerCPU(cpus int) {
	c, err := r.k.survey()
	if err != nil || c.address("__per_cpu_offset") == 0 {
		return
	}
	w := walker{k: r.k}
	for cpu := range cpus {
		r.private(cpu, bpfgen.PerCPUBase).Store(w.word(c.address("__per_cpu_offset") + 8*uint64(cpu)))
	}
	if w.err != nil {
		return
	}
	start := c.address("__per_cpu_start")
	data := bpfgen.PerCPU{Start: start, Size: c.address("__per_cpu_end") - start, Offset: start, PreemptCount: c.address("__preempt_count")}
	if start < c.main.Start { // they count from 0 and do not move with the kernel, but GDB moves them
		data.Start += c.main.Bias
	}
	if hot := c.address("pcpu_hot"); hot != 0 { // Linux 6.2 to 6.14
		if offset := w.offset("pcpu_hot.preempt_count"); w.err == nil {
			data.PreemptCount = hot + offset
		}
	}
	r.env.PerCPU = data
}

// provide sets up what a hit needs, unless an earlier one has.
func (r *run) provide(hit *bpfgen.Hit) (err error) {
	if r.env.Threads == 0 && hit.Uses(ir.PerThread) {
		r.env.Threads, err = r.threadTable()
	}
	if err == nil && r.env.Cycles == 0 && hit.Uses(ir.Cycles) {
		if r.env.Cycles, err = r.cycleCounters(); err != nil {
			err = fmt.Errorf("$rdtsc cannot be read here (%w); use $clock", err)
		}
	}
	return err
}

// threadTable is allocated now, as a hit may come where the kernel cannot allocate. A task leaves
// it before its address can be another's.
func (r *run) threadTable() (int, error) {
	table, err := ebpf.NewMap(&ebpf.MapSpec{
		Name: "tpserver", Type: ebpf.Hash, KeySize: 8, ValueSize: bpfgen.ThreadVariablesSize, MaxEntries: maxThreads,
	})
	if err != nil {
		return 0, explain("create the table of per-thread variables", err)
	}
	r.held.add(table)
	reaper, err := loadProgram(ebpf.RawTracepoint, bpfgen.Reaper(table.FD()))
	if err != nil {
		return 0, explain("load a program", err)
	}
	r.held.add(reaper)
	attachment, err := link.AttachRawTracepoint(link.RawTracepointOptions{Name: "sched_process_free", Program: reaper})
	if err != nil {
		return 0, explain("follow the threads that end", err)
	}
	r.held.add(attachment)
	return table.FD(), nil
}

func (r *run) cycleCounters() (int, error) {
	source := numberIn(filepath.Join(eventSources, "msr/type"))
	if source == 0 {
		return 0, errors.New("perf has no msr events")
	}
	counters, err := ebpf.NewMap(&ebpf.MapSpec{Name: "tpserver", Type: ebpf.PerfEventArray, KeySize: 4, ValueSize: 4})
	if err != nil {
		return 0, explain("create a map", err)
	}
	r.held.add(counters)
	w := walker{k: r.k}
	for _, cpu := range r.cpus {
		tsc, err := openPerfEvent(unix.PerfEventAttr{Type: uint32(source), Bits: unix.PerfBitPinned}, cpu)
		if err != nil {
			return 0, explain("count cycles", err)
		}
		r.held.add(tsc)
		if err := counters.Put(uint32(cpu), uint32(tsc)); err != nil {
			return 0, explain("count cycles", err)
		}
		r.private(cpu, bpfgen.CycleCounter).Store(w.perfEvent(int(tsc)) + w.offset("perf_event.hw.prev_count"))
	}
	if w.err != nil {
		return 0, w.err
	}
	return counters.FD(), nil
}
