package native

import (
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/axtest"
	"github.com/tpserver/tpserver/internal/ir"
)

// Where a runner has its memory. The odd distances keep arithmetic on one address from reaching another.
const (
	controlAddr = 0x2b17_3d95_1000
	dataAddr    = 0x1357_9bdf_3000
	stackAddr   = 0x3e6c_51a7_9000
	bufferAddr  = 0x4d29_c7e3_5000

	regionSize = 2 * 4096
	bufferRoom = 64 << 20
	probePC    = 0x5555_0000_1234
	testPID    = 4321
	testTID    = 4400
	testLease  = 77
)

type threadState struct {
	xsave   [4096]byte
	general [16]uint64
	flags   uint64
	_       [7]uint64
}

// control mirrors the struct of that name in testdata/runner.c.
type control struct {
	before, after                                              threadState
	fsBase, gsBase, xsaveMask, repeat, entry, size, faultCount uint64
	cpu, signals, trappedAt                                    uint64
	faults                                                     [2048][2]uint32
	code                                                       [1 << 17]byte
}

// A mapping is memory that the test shares with runners.
type mapping struct {
	axtest.Region
	file *os.File
}

func newMapping(t testing.TB, addr uint64, size int) mapping {
	fd, err := unix.MemfdCreate("test", unix.MFD_CLOEXEC)
	require.NoError(t, err)
	file := os.NewFile(uintptr(fd), "test")
	require.NoError(t, file.Truncate(int64(size)))
	data, err := unix.Mmap(fd, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	require.NoError(t, err)
	t.Cleanup(func() {
		require.NoError(t, unix.Munmap(data))
		require.NoError(t, file.Close())
	})
	return mapping{axtest.Region{Addr: addr, Data: data}, file}
}

// A rig is what the runners of one test have in common.
type rig struct {
	t            testing.TB
	program      string
	data, buffer mapping
}

func newRig(t testing.TB) *rig {
	r := &rig{t, filepath.Join(t.TempDir(), "runner"), newMapping(t, dataAddr, regionSize), newMapping(t, bufferAddr, bufferRoom)}
	out, err := exec.Command("gcc", "-O1", "-mgeneral-regs-only", "-fno-stack-protector", "-Wl,-z,now",
		"-o", r.program, "testdata/runner.c").CombinedOutput()
	require.NoError(t, err, "%s", out)
	return r
}

func testLayout(c frames.Config) frames.Layout {
	c.CPUs, c.Writers = 4, max(c.Writers, 1)
	layout := frames.NewLayout(c)
	layout.Base, layout.Lease = bufferAddr, testLease
	return layout
}

// startBuffer begins a run in mem.
func startBuffer(mem []byte, layout frames.Layout) *frames.Buffer {
	clear(mem[:layout.Total])
	return frames.NewBuffer(mem[:layout.Total], layout)
}

// A runner is a process that executes bodies.
type runner struct {
	*rig
	*control
	stack   mapping
	process *os.Process
	ask     io.Writer
	answer  io.Reader
}

func (r *rig) start() *runner {
	shared := newMapping(r.t, controlAddr, int(unsafe.Sizeof(control{})))
	run := &runner{rig: r, control: (*control)(unsafe.Pointer(&shared.Data[0])), stack: newMapping(r.t, stackAddr, regionSize)}
	cmd := exec.Command(r.program)
	for _, m := range []mapping{shared, r.data, r.buffer, run.stack} {
		cmd.Args, cmd.ExtraFiles = append(cmd.Args, fmt.Sprint(m.Addr), fmt.Sprint(len(m.Data))), append(cmd.ExtraFiles, m.file)
	}
	var err error
	run.ask, err = cmd.StdinPipe()
	require.NoError(r.t, err)
	run.answer, err = cmd.StdoutPipe()
	require.NoError(r.t, err)
	require.NoError(r.t, cmd.Start())
	r.t.Cleanup(func() {
		_ = cmd.Process.Kill() // the test may have killed it
		_ = cmd.Wait()
	})
	run.process = cmd.Process
	mask, _ := amd64.Host().XSaveRequest(amd64.All)
	const pkru = 1 << 9
	run.xsaveMask, run.repeat = uint64(mask&^pkru), 1
	return run
}

// allowedCPUs lists the CPUs that the test may use.
func allowedCPUs(t testing.TB) (cpus []int) {
	var set unix.CPUSet
	require.NoError(t, unix.SchedGetaffinity(0, &set))
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

func (r *runner) pin(cpu int) {
	var set unix.CPUSet
	set.Set(cpu)
	require.NoError(r.t, unix.SchedSetaffinity(r.process.Pid, &set))
}

func (r *runner) load(body *Body, w frames.Writer) {
	require.Less(r.t, len(body.Code), len(r.code)-16)
	copy(r.code[:], body.Code)
	r.entry, r.size, r.faultCount = uint64(body.Entry), uint64(len(body.Code)), 0
	for at, to := range body.Faults {
		r.faults[r.faultCount] = [2]uint32{uint32(at), uint32(to)}
		r.faultCount++
	}
	r.gsBase = bufferAddr + uint64(w.Offset())
}

// complete gives a machine the state that a runner's thread can have.
func (r *runner) complete(m *axtest.Machine, random *rand.Rand) {
	const always, arithmeticAndDirection = 0x202, 0xcd5
	regs := &m.Regs
	regs.General[amd64.RSP] = stackAddr + regionSize - uint64(random.IntN(regionSize/4))
	regs.General[amd64.EFLAGS] = always | random.Uint64()&arithmeticAndDirection
	regs.General[amd64.CS], regs.General[amd64.SS] = 0x33, 0x2b
	regs.OrigRAX, regs.FSBase = ^uint64(0), dataAddr+64
	binary.LittleEndian.PutUint64(r.data.Data[64:], regs.FSBase)

	regs.XSave = make([]byte, len(r.before.xsave))
	const mxcsr, defaultMXCSR = 24, 0x1f80
	binary.LittleEndian.PutUint32(regs.XSave[mxcsr:], defaultMXCSR)
	layout := amd64.HostLayout()
	for n, register := range layout.Registers {
		if register.Size >= 16 {
			var value []byte
			for len(value) < register.Size {
				value = binary.LittleEndian.AppendUint64(value, random.Uint64())
			}
			layout.Set(regs, n, value)
		}
	}
	m.Regions = append(m.Regions, r.stack.Region)
	m.Contexts[ir.PID], m.Contexts[ir.TID] = testPID, testTID
}

// machine returns a plain state.
func (r *runner) machine() *axtest.Machine {
	g := axtest.NewGenerator(1, axtest.Options{Memory: r.data.Region, PC: probePC})
	m := g.Machine()
	r.complete(m, g.Rand)
	return m
}

func (r *runner) begin(m *axtest.Machine) {
	copy(r.before.xsave[:], m.Regs.XSave)
	copy(r.before.general[:], m.Regs.General[:])
	r.before.flags, r.fsBase = m.Regs.General[amd64.EFLAGS], m.Regs.FSBase
	_, err := r.ask.Write([]byte{0})
	require.NoError(r.t, err)
}

func (r *runner) wait() error {
	_, err := r.answer.Read([]byte{0})
	return err
}

// hit runs the body once, and says what it changed of the thread's state.
func (r *runner) hit(m *axtest.Machine) error {
	redZone := min(max(m.Regs.General[amd64.RSP]-amd64.RedZone, stackAddr)-stackAddr, regionSize)
	stack, data := slices.Clone(r.stack.Data[redZone:]), slices.Clone(r.data.Data)
	r.begin(m)
	if err := r.wait(); err != nil {
		return fmt.Errorf("the code crashed: %w", err)
	}
	switch {
	case r.after.general != r.before.general || r.after.flags != r.before.flags:
		return fmt.Errorf("registers changed from %x %x to %x %x", r.before.general, r.before.flags, r.after.general, r.after.flags)
	case !slices.Equal(vectorBytes(r.before.xsave[:]), vectorBytes(r.after.xsave[:])):
		return fmt.Errorf("vector registers changed")
	case !slices.Equal(stack, r.stack.Data[redZone:]) || !slices.Equal(data, r.data.Data):
		return fmt.Errorf("memory changed")
	}
	return nil
}

func vectorBytes(xsave []byte) (all []byte) {
	regs, layout := &amd64.Registers{Has: amd64.Legacy | amd64.Extended, XSave: xsave}, amd64.HostLayout()
	for n := range layout.Registers {
		all, _ = layout.Append(all, regs, n)
	}
	return all
}
