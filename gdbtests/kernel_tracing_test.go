package gdbtests

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
	"github.com/tpserver/tpserver/internal/guest"
)

var kernelTracingCases = []kernelCase{
	{"LiveMemory", kernelLiveMemory},
	{"DynamicThreeCases", kernelDynamicThreeCases},
	{"Registers", kernelRegisters},
	{"MidFunction", kernelMidFunction},
	{"Module", kernelModule},
	{"BadPointer", kernelBadPointer},
	{"TwoCPUsAndInterrupts", kernelTwoCPUsAndInterrupts},
	{"FullBuffer", kernelFullBuffer},
	{"CircularBuffer", kernelCircularBuffer},
	{"PassCount", kernelPassCount},
	{"ChangesDuringRun", kernelChangesDuringRun},
	{"LongCondition", kernelLongCondition},
	{"OwnHits", kernelOwnHits},
	{"DisconnectedTracing", kernelDisconnectedTracing},
	{"SavedFile", kernelSavedFile},
	{"ManyTracepoints", kernelManyTracepoints},
}

func kernelLiveMemory(b *kernelBox) {
	text := strings.Fields(b.guest.Run(b, "grep -m1 ' _text$' /proc/kallsyms"))[0]
	require.Equal(b, "0x"+text, b.gdb.Print("/x (long) &_text"))
	require.NotContains(b, b.guest.Run(b, "cat /proc/cmdline"), "nokaslr")

	b.guest.Run(b, "hostname traced; mount -o bind /dev/null /proc/kcore")
	require.Contains(b, b.gdb.Print("init_uts_ns.name.nodename"), `"traced"`)
	before := b.gdb.Int("jiffies_64")
	gdbtest.Await(b, "the kernel's clock to move", func() bool { return b.gdb.Int("jiffies_64") > before })
	b.refused("print *(long *) 0xffff800000000000", "Cannot access memory")
	b.refused("print *(long *) 0x400000", "Cannot access memory")
	b.refused("set var vm_swappiness = 1", "")
	require.Equal(b, "60\n", b.guest.Run(b, "cat /proc/sys/vm/swappiness"))
}

// threeCases is the thesis's benchmark: a false condition, an expression, and both.
// Each hit has its number in i, and mine holds for the load's hits.
func (b *kernelBox) threeCases(location, mine, i, load string) {
	expression := fmt.Sprintf("2 * %s + 3 * %[1]s / -2", i)
	never := b.trace(fmt.Sprintf("%s if %s && %s < -1000", location, mine, expression), "collect "+i)
	b.record(load)
	require.Zero(b, b.gdb.Status().Frames)
	require.Zero(b, b.probe(never).Hits)

	b.do("delete")
	b.declare("$value $mine")
	always := b.trace(location, "collect $mine = "+mine+", $value = "+expression)
	b.record(load)
	var got []string
	all := b.frames("$mine, $value")
	for _, row := range all {
		if value, ok := strings.CutPrefix(row, "1 "); ok {
			got = append(got, value)
		}
	}
	require.Equal(b, kernelRows(0, 10, func(i int) []any { return []any{2*i + 3*i/-2} }), got)
	require.Equal(b, len(all), b.probe(always).Hits)

	b.do("delete")
	both := b.trace(fmt.Sprintf("%s if %s && %s >= 3", location, mine, expression), "collect "+expression)
	b.record(load)
	require.Equal(b, kernelRows(5, 10, func(i int) []any { return []any{i, 2*i + 3*i/-2} }), b.frames(i+","+expression))
	require.Equal(b, 5, b.probe(both).Hits)
}

func kernelDynamicThreeCases(b *kernelBox) {
	b.threeCases("vfs_read", "count >= 1000000", "file->f_pos", "load read 10")
}

func kernelRegisters(b *kernelBox) {
	number := b.trace(onLoadRead, "collect count, file->f_pos, $regs", "collect/s file->f_path.dentry->d_name.name")
	b.record("load read 3")
	require.Equal(b, kernelRows(0, 3, func(i int) []any { return []any{1000000 + i, 1000000 + i, i, 16} }),
		b.frames("count, $rdx, file->f_pos, $cs"))
	require.Equal(b, "kprobe", b.probe(number).Kind)
	require.Contains(b, b.do("tfind 2\ntdump"), `"memfd:data"`)
	require.Equal(b, b.probe(number).Addr, uint64(b.gdb.Int("$pc")))
	for _, missing := range []string{"$ds", "$gs_base", "$mxcsr", "file->f_mode"} {
		require.Equal(b, "<unavailable>", b.gdb.Print(missing), missing)
	}
	require.Contains(b, b.do(fmt.Sprint("monitor disassemble ", number)), "FnProbeReadKernel")
}

func kernelMidFunction(b *kernelBox) {
	// A kprobe's own call of a function is past the checks of the arguments.
	after := regexp.MustCompile(`call .*<(?:rw_verify_area|security_file_permission)>\n *(0x\w+)`).FindStringSubmatch(b.do("disassemble vfs_read"))
	require.NotNil(b, after)
	b.trace("*"+after[1]+" if vfs_read::count >= 1000000", "collect vfs_read::count, $eax")
	b.record("load read 4")
	require.Equal(b, kernelRows(0, 4, func(i int) []any { return []any{1000000 + i, 0, 1} }),
		b.frames("vfs_read::count, $eax, $pc == "+after[1]))
}

// loadModule loads the module in the guest and its symbols in GDB.
func (b *kernelBox) loadModule() {
	b.guest.Run(b, "insmod /modules/"+guest.DebugModule+".ko")
	b.do(b.do("monitor symbols " + guest.DebugModule + " " + b.symbols.Module))
	b.Cleanup(func() { b.gdb.Try("remove-symbol-file " + b.symbols.Module) })
}

func kernelModule(b *kernelBox) {
	b.refused("monitor symbols loop", `no module "loop" is loaded`)
	b.loadModule()
	number := b.trace("loop_control_ioctl if cmd == 0x4c99", "collect parm, max_loop")
	b.do("tstart")
	b.guest.Run(b, "load loop 5")
	require.Equal(b, "kprobe", b.probe(number).Kind)
	b.guest.Run(b, "rmmod loop")
	require.Equal(b, "unloaded", b.probe(number).Kind)
	b.do("tstop")
	require.Equal(b, kernelRows(0, 5, func(i int) []any { return []any{i, 8} }), b.frames("parm, max_loop"))
	b.refused("tstart", "is not in the code of the kernel or of a loaded module")
}

func kernelBadPointer(b *kernelBox) {
	action := b.trace(onLoadRead, "collect *(long *) count, *(long *) (count | 0xffff800000000000), file->f_pos")
	condition := b.trace(onLoadRead + " && *(long *) file->f_pos")
	division := b.trace(onLoadRead+" && 6 / file->f_pos", "collect file->f_pos")
	b.record("load read 4")
	for number, want := range map[int][2]int{action: {4, 8}, condition: {0, 4}, division: {3, 1}} {
		p := b.probe(number)
		require.Equal(b, want, [2]int{p.Hits, p.Faults}, "hits and faults of tracepoint %d", number)
	}
	require.Equal(b, []string{"0", "1", "1", "2", "2", "3", "3"}, b.frames("file->f_pos"))
	b.do("tfind 0")
	require.Equal(b, "<unavailable>", b.gdb.Print("*(long *) count"))
}

// kernelFrame is a line of "tpserver dump --format json".
type kernelFrame struct {
	Tracepoint, TID, CPU int
	Time                 int64
	Marker               string
	Values               map[string]json.Number
}

func (b *kernelBox) dump(file string) (frames []kernelFrame) {
	for line := range strings.Lines(gdbtest.Run(b, gdbtest.Binary(b), "dump", "--format", "json", file)) {
		var f kernelFrame
		require.NoError(b, json.Unmarshal([]byte(line), &f), line)
		frames = append(frames, f)
	}
	return frames
}

// checkCalls checks frames from "load call N 2" that have $i and $thread, among others.
func (b *kernelBox) checkCalls(frames []kernelFrame, tracepoint, n int) {
	var next [2]int
	for i, f := range frames {
		if i > 0 && f.Time < frames[i-1].Time {
			require.FailNow(b, "frames are out of order", "frame %d", i)
		}
		if f.Tracepoint != tracepoint {
			continue
		}
		if f.Values["$thread"].String() != fmt.Sprint(f.CPU) || f.Values["$i"].String() != fmt.Sprint(next[f.CPU]) {
			require.FailNow(b, "a wrong frame", "frame %d is %v after %v", i, f, next)
		}
		next[f.CPU]++
	}
	require.Equal(b, [2]int{n, n}, next)
}

const collectCall = "collect $i = regs->di + 0, $thread = regs->si + 0"

// The timer interrupts hits all the time, and its own hit then needs another writer.
func kernelTwoCPUsAndInterrupts(b *kernelBox) {
	const n = 15000
	b.declare("$i $thread $calls $sum $ticks")
	b.do("set trace-buffer-size 16000000")
	calls := b.trace(onLoadCall, collectCall, "teval $calls += 1, $sum += regs->di")
	ticks := b.trace("*__traceiter_hrtimer_expire_entry", "collect $ticks += 1")
	b.record(fmt.Sprintf("load call %d 2", n))
	require.EqualValues(b, 2*n, b.gdb.Int("$calls"))
	require.EqualValues(b, n*(n-1), b.gdb.Int("$sum"))
	require.Equal(b, 2*n, b.probe(calls).Hits)
	require.EqualValues(b, b.probe(ticks).Hits, b.gdb.Int("$ticks"))
	require.NotZero(b, b.probe(ticks).Hits)

	b.do("tsave -r /tmp/two.tf")
	frames := b.dump(b.guest.Fetch(b, "/tmp/two.tf"))
	require.Len(b, frames, 2*n+b.probe(ticks).Hits)
	b.checkCalls(frames, calls, n)
}

func kernelFullBuffer(b *kernelBox) {
	b.do("set trace-buffer-size 8192")
	number := b.trace(onLoadCall, "collect regs->di")
	b.record("load call 1000")
	status, p := b.gdb.Status(), b.probe(number)
	require.Contains(b, status.State, "buffer was full")
	require.Equal(b, [2]int{status.Frames + 1, 1}, [2]int{p.Hits, p.Drops})
	require.Greater(b, status.Frames, 30)
	require.Equal(b, kernelRows(0, status.Frames, func(i int) []any { return []any{i} }), b.frames("regs->di"))
}

func kernelCircularBuffer(b *kernelBox) {
	b.do("set trace-buffer-size 8192\nset circular-trace-buffer on")
	number := b.trace(onLoadCall, "collect regs->di")
	b.record("load call 1000")
	status, p := b.gdb.Status(), b.probe(number)
	require.Equal(b, [3]int{1000, 1000, 0}, [3]int{status.Created, p.Hits, p.Drops})
	require.InDelta(b, 40, status.Frames, 10)
	require.Equal(b, kernelRows(1000-status.Frames, 1000, func(i int) []any { return []any{i} }), b.frames("regs->di"))
}

func kernelPassCount(b *kernelBox) {
	number := b.trace(onLoadCall)
	b.do(fmt.Sprint("passcount 77 ", number))
	b.record("load call 500 2")
	status := b.gdb.Status()
	require.Equal(b, 77, status.Frames)
	require.Contains(b, status.State, fmt.Sprint("stopped by tracepoint ", number))
}

func kernelChangesDuringRun(b *kernelBox) {
	number := b.trace(onLoadRead, "collect count")
	b.do("tstart")
	b.guest.Run(b, "load read 1")
	b.do(fmt.Sprint("disable ", number))
	b.guest.Run(b, "load read 5")
	b.do(fmt.Sprint("enable ", number))
	b.guest.Run(b, "load read 2")
	// The frames of this one are larger than the buffer's chunks.
	b.do("set default-collect init_task\ntrace " + onLoadCall + "\nset default-collect")
	b.guest.Run(b, "load call 1; load read 1")
	b.do("tstop")
	first, second := fmt.Sprint(number), fmt.Sprint(number+1)
	require.Equal(b, []string{first, first, first, second, first}, b.frames("$tracepoint"))
	b.do("tfind 3")
	require.Contains(b, b.gdb.Print("init_task.comm"), `"swapper/0`)
}

// Each term doubles the number of paths, and the whole is longer than an eBPF jump.
func kernelLongCondition(b *kernelBox) {
	const terms = 300
	var sum []string
	for k := range terms {
		sum = append(sum, fmt.Sprintf("(regs->di - 5 < %d ? (long) regs->di / -2 : 1)", k%7))
	}
	value := func(i int) (total int) {
		for k := range terms {
			if uint(i-5) < uint(k%7) {
				total += i / -2
			} else {
				total++
			}
		}
		return total
	}
	b.trace(fmt.Sprintf("%s && %s == %d", onLoadCall, strings.Join(sum, " + "), value(8)), "collect regs->di")
	b.record("load call 12")
	require.Equal(b, []string{"8"}, b.frames("regs->di"))
}

func kernelOwnHits(b *kernelBox) {
	b.declare("$current_task_pid")
	number := b.trace(fmt.Sprint("*__traceiter_sys_enter if $current_task_pid == ", b.server.PID))
	b.trace(fmt.Sprint("*__x64_sys_bpf if $current_task_pid == ", b.server.PID))
	b.do("tstart\nprint jiffies_64\nprint init_task.pid\ntstop")
	require.Zero(b, b.gdb.Status().Frames)
	require.Equal(b, "event", b.probe(number).Kind)
}

func kernelDisconnectedTracing(b *kernelBox) {
	b.trace(onLoadRead, "collect count")
	b.do("set disconnected-tracing on\ntstart\ndisconnect\ndelete")
	b.guest.Run(b, "load read 3")
	b.do("target remote " + b.addr)
	require.True(b, b.gdb.Status().Running)
	b.do("tstop\nset disconnected-tracing off")
	require.Equal(b, []string{"1000000", "1000001", "1000002"}, b.frames("count"))
}

func kernelSavedFile(b *kernelBox) {
	b.trace(onLoadRead, "collect count, file->f_pos")
	b.record("load read 3")
	local := filepath.Join(gdbtest.TempDir(b), "local.tf")
	b.do("tsave " + local + "\ntsave -r /tmp/remote.tf")
	for _, file := range []string{local, b.guest.Fetch(b, "/tmp/remote.tf")} {
		require.Equal(b, []string{"1000000 0", "1000001 1", "1000002 2"}, b.open(file).frames("count, file->f_pos"))
	}
}

// Those at one place fire in the order of their numbers.
func kernelManyTracepoints(b *kernelBox) {
	const each = 20
	var want []string
	for _, place := range []string{onLoadRead, onLoadCall} {
		for range each {
			want = append(want, fmt.Sprint(b.trace(place)))
		}
	}
	b.record("load read 1; load call 1")
	require.Equal(b, want, b.frames("$tracepoint"))
}
