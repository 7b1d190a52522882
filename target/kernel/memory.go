package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/target/kernel/internal/bpfgen"
)

const pageSize = 4096

var le = binary.LittleEndian

// sharedArray is an array of one element that the server has mapped.
type sharedArray struct {
	*ebpf.Map
	bytes []byte
}

func newSharedArray(size int) (*sharedArray, error) {
	m, err := ebpf.NewMap(&ebpf.MapSpec{
		Name: "tpserver", Type: ebpf.Array, KeySize: 4, ValueSize: uint32(size), MaxEntries: 1, Flags: unix.BPF_F_MMAPABLE,
	})
	if err != nil {
		return nil, explain("create a buffer", err)
	}
	bytes, err := unix.Mmap(m.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, errors.Join(explain("map a buffer", err), m.Close())
	}
	return &sharedArray{m, bytes}, nil
}

func (a *sharedArray) Close() error { return errors.Join(unix.Munmap(a.bytes), a.Map.Close()) }

// memory reads the kernel by running a program on request, and so needs no /proc/kcore.
type memory struct {
	page               *sharedArray
	reader, identifier *ebpf.Program
}

func openMemory() (*memory, error) {
	page, err := newSharedArray(pageSize)
	if err != nil {
		return nil, err
	}
	m := &memory{page: page}
	if m.reader, err = loadProgram(ebpf.RawTracepoint, bpfgen.Reader(page.FD(), pageSize)); err == nil {
		m.identifier, err = loadProgram(ebpf.RawTracepoint, bpfgen.Identifier(page.FD()))
	}
	if errors.Is(err, unix.EINVAL) { // a kind of program or a helper that the kernel does not have
		err = ebpf.ErrNotSupported
	}
	if err != nil {
		return nil, errors.Join(explain("load a program", err), m.close())
	}
	return m, nil
}

func (m *memory) close() error {
	return errors.Join(m.reader.Close(), m.identifier.Close(), m.page.Close())
}

// read returns an error only if it read nothing.
func (m *memory) read(addr uint64, buf []byte) (n int, err error) {
	for n < len(buf) && bpfgen.InKernel(addr) {
		size := min(len(buf)-n, int(pageSize-addr%pageSize))
		faulted, err := m.reader.Run(&ebpf.RunOptions{Context: []uint64{addr, uint64(size)}})
		if err != nil && n == 0 {
			return 0, explain("read the kernel's memory", err)
		}
		if err != nil || faulted != 0 {
			break
		}
		n, addr = n+copy(buf[n:], m.page.bytes[:size]), addr+uint64(size)
	}
	if n == 0 && len(buf) > 0 {
		return 0, fmt.Errorf("cannot access the kernel's memory at address %#x", addr)
	}
	return n, nil
}

func (m *memory) readAll(addr uint64, buf []byte) error {
	n, err := m.read(addr, buf)
	if err == nil && n < len(buf) {
		_, err = m.read(addr+uint64(n), buf[n:])
	}
	return err
}

// self returns the address of the calling thread's task, and the server's id as the kernel
// knows it, which differs from its own idea in a PID namespace.
func (m *memory) self() (task uint64, pid int, err error) {
	if _, err := m.identifier.Run(&ebpf.RunOptions{}); err != nil {
		return 0, 0, explain("run a program", err)
	}
	return le.Uint64(m.page.bytes), int(le.Uint64(m.page.bytes[8:])), nil
}
