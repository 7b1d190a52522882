package gdbtests

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// kernelFileCases start servers of their own.
var kernelFileCases = []kernelCase{
	{"Stream", kernelStream},
	{"PlanAfterReboot", kernelPlanAfterReboot},
}

// open returns a box whose GDB has opened a trace file in the way that the manual gives.
func (b *kernelBox) open(file string) *kernelBox {
	other := *b
	other.gdb = gdbtest.StartGDB(b, "")
	b.symbols.UseIndex(other.gdb)
	script, err := exec.Command(gdbtest.Binary(b), "dump", "--format", "gdb", "--exe", b.symbols.Vmlinux, file).Output()
	require.NoError(b, err)
	other.do(string(script))
	return &other
}

// The load waits for the file after each round, so that however slow the guest is, nothing is dropped.
func kernelStream(b *kernelBox) {
	const buffer, rounds, calls = 128 << 10, 48, 150
	b.serve("tpserver --kernel --output /tmp/stream.tf")
	b.declare("$i $thread")
	b.do(fmt.Sprint("set trace-buffer-size ", buffer))
	number := b.trace(onLoadCall, collectCall)
	b.do("tstart")
	for round := 1; round <= rounds; round++ {
		b.guest.Run(b, fmt.Sprintf("load call %d 2", calls))
		gdbtest.Await(b, "the frames to reach the file", func() bool {
			return strings.Contains(b.do("monitor probes"), fmt.Sprintf("Frames: %d recorded", round*2*calls))
		})
	}
	b.do("tstop")
	require.Zero(b, b.probe(number).Drops)

	file := b.guest.Fetch(b, "/tmp/stream.tf")
	info, err := os.Stat(file)
	require.NoError(b, err)
	require.Greater(b, info.Size(), int64(20*buffer))
	frames := b.dump(file)
	require.Len(b, frames, rounds*2*calls)
	for round := range rounds {
		b.checkCalls(frames[round*2*calls:][:2*calls], number, calls)
	}
	opened := b.open(file)
	for _, n := range []int{0, len(frames) / 2, len(frames) - 1} {
		opened.do(fmt.Sprint("tfind ", n))
		require.Equal(b, frames[n].Values["$i"].String(), opened.gdb.Print("regs->di"))
		require.EqualValues(b, frames[n].TID, opened.gdb.Int("$frame_tid"))
	}
}

// The plan has addresses of code, of a variable, of a per-CPU variable and of a marker, and a module that comes late.
func kernelPlanAfterReboot(b *kernelBox) {
	b.serve("tpserver --kernel")
	b.loadModule()
	b.declare("$n")
	b.trace(onLoadRead+" && vm_swappiness == 60", "collect count, vm_swappiness, current_task->pid")
	b.trace(onLoadCall, "collect $_sdata")
	inModule := b.trace("loop_control_ioctl if cmd == 0x4c99", "collect $n = max_loop + parm")
	b.do("tstart\ntstop\nmonitor save-plan /tmp/kernel.plan")
	plan := b.guest.Fetch(b, "/tmp/kernel.plan")
	b.guest.Run(b, "rmmod loop")
	text, err := os.ReadFile(plan)
	require.NoError(b, err)
	other := filepath.Join(gdbtest.TempDir(b), "other.plan")
	require.NoError(b, os.WriteFile(other, regexp.MustCompile(`("build_id": *")\w{8}`).ReplaceAll(text, []byte("${1}00000000")), 0o600))

	b.boot(map[string]string{"/kernel.plan": plan, "/other.plan": other})
	refusal, status := b.guest.Try(b, "tpserver record --kernel --plan /other.plan --output /tmp/plan.tf")
	require.Equal(b, 1, status)
	require.Contains(b, refusal, "build")

	record := b.guest.Start(b, "tpserver record --kernel --plan /kernel.plan --output /tmp/plan.tf")
	record.Expect("Waiting for loop.ko")
	_, tids := kernelThreads(b.T, b.guest.Run(b, "load read 2"))
	b.guest.Run(b, "load call 1; insmod /modules/loop.ko")
	gdbtest.Await(b, "the module's probe", func() bool { return strings.Contains(b.plantedKprobes(), "loop_control_ioctl") })
	b.guest.Run(b, "load loop 3")
	record.Signal("TERM")
	require.Zero(b, record.Wait())

	file := b.guest.Fetch(b, "/tmp/plan.tf")
	frames, opened := b.dump(file), b.open(file)
	require.Len(b, frames, 6)
	for i := range 2 {
		opened.do(fmt.Sprint("tfind ", i))
		require.Equal(b, fmt.Sprintf("{%d, 60, %d}", 1000000+i, tids[0]), opened.gdb.Print("{(int) count, vm_swappiness, current_task->pid}"))
	}
	require.Regexp(b, `^id=4242 args=\{0, 0, `, frames[2].Marker)
	for i, f := range frames[3:] {
		require.Equal(b, [2]string{fmt.Sprint(inModule), fmt.Sprint(8 + i)}, [2]string{fmt.Sprint(f.Tracepoint), f.Values["$n"].String()})
	}
}
