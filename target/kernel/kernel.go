// Package kernel traces the running Linux kernel with eBPF. It never stops the kernel, and never
// writes to its memory.
//
// Each probe is a program on a kprobe, a trace event or a hardware watch, and all write to one
// array that the server has mapped. Everything is held by a file descriptor and by nothing else, so
// Linux removes it however the server ends.
package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/target"
)

// Options configures a kernel target.
type Options struct {
	// Log, if not nil, is told how probes are planted.
	Log *slog.Logger
}

// machine is the one thread, which stands for all that the kernel runs.
var machine = target.ThreadID{PID: 1, TID: 1}

// kernel finds each thing out when it is first needed. A server that lacks a privilege or a
// kernel option therefore starts, and GDB's user hears what is missing.
type kernel struct {
	log *slog.Logger

	// mu guards all of a kernel and of its runs.
	mu      sync.Mutex
	memory  *memory
	types   *btf.Cache
	tracefs *tracefs
	// catalog describes the kernel with the modules that were loaded when it was last asked for.
	catalog *catalog
	text    uint64
	run     *run
}

// New returns the running kernel as a target. It places no probe.
func New(o Options) (target.Kernel, error) { return newKernel(o), nil }

func newKernel(o Options) *kernel {
	return &kernel{log: cmp.Or(o.Log, slog.New(slog.DiscardHandler)), types: btf.NewCache()}
}

func (*kernel) Layout() *amd64.Layout { return amd64.BaseLayout() }

func (*kernel) Threads(bool) []target.Thread { return []target.Thread{{ID: machine, Name: "kernel"}} }

func (*kernel) Registers(id target.ThreadID, _ amd64.Groups) (*amd64.Registers, error) {
	if id != machine {
		return nil, target.ErrGone
	}
	return &amd64.Registers{Has: amd64.PC}, nil
}

func (k *kernel) ReadMemory(_ int, addr uint64, buf []byte) (int, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if err := k.ready(); err != nil {
		return 0, err
	}
	return k.memory.read(addr, buf)
}

// open makes memory readable. It is where a lack of privileges shows.
func (k *kernel) open() (err error) {
	if k.memory == nil {
		k.memory, err = openMemory()
	}
	return err
}

// ready is open for GDB, which would read the wrong places if it did not know where the kernel is.
func (k *kernel) ready() error {
	err := k.open()
	if err == nil && k.start() == 0 {
		return errHiddenAddresses
	}
	return err
}

func (k *kernel) start() uint64 {
	if k.text == 0 {
		k.text = textAddress()
	}
	return k.text
}

func (k *kernel) TextAddress() uint64 {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.start()
}

func (k *kernel) Verify(landmark uint64) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if err := k.ready(); err != nil || landmark == 0 {
		return err
	}
	c, err := k.survey()
	if err != nil {
		return err
	}
	if actual := c.address(target.Landmark); actual != landmark {
		return fmt.Errorf("GDB has the function %s at %#x and the kernel has it at %#x, so GDB's values would be wrong; "+
			"load the vmlinux of Linux %s with \"file\", and only then connect", target.Landmark, landmark, actual, release())
	}
	return nil
}

func release() string {
	var system unix.Utsname
	_ = unix.Uname(&system) // fails only for a bad pointer
	return unix.ByteSliceToString(system.Release[:])
}

func (k *kernel) Modules(int) ([]target.Module, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	c, err := k.survey()
	if err != nil {
		return nil, err
	}
	list := []target.Module{c.main}
	for _, m := range c.modules {
		list = append(list, m.Module)
	}
	return list, nil
}

func (k *kernel) Tracer(int) (target.Tracer, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if err := k.open(); err != nil {
		return nil, err
	}
	return tracer{k}, nil
}

func (k *kernel) Close() (err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.run != nil {
		err = k.run.stop()
	}
	if k.memory != nil {
		err = errors.Join(err, k.memory.close())
	}
	if k.tracefs != nil {
		err = errors.Join(err, k.tracefs.root.Close())
	}
	k.memory, k.tracefs = nil, nil
	return err
}
