package gdbtests

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// mainJobCalls is how often each thread of testdata/mainjob.c calls work.
const mainJobCalls = 40

// runMainJob traces work in a program that has not yet called it, and checks every frame.
func runMainJob(t gdbtest.TB, g *gdbtest.GDB, kind string, threads int) {
	t.Helper()
	g.Do(`ftrace work if 2*a+3*b > 0
		actions
		collect 2*a+3*b, $regs, some_struct
		end
		break done
		tstart
		continue
		tstop`)
	var want []string
	for b := 0; b > -threads; b-- {
		for a := range mainJobCalls {
			if 2*a+3*b > 0 {
				want = append(want, fmt.Sprintf("frame %d %d %d 7 seven\n", 2*a+3*b, a, b))
			}
		}
	}
	require.Equal(t, gdbtest.Status{State: "Trace stopped by a tstop command ().", Frames: len(want), Created: len(want)}, g.Status())
	probe := g.Probes()[0]
	require.Equal(t, gdbtest.Probe{Num: probe.Num, Addr: probe.Addr, Kind: kind, Hits: len(want), Detail: probe.Detail}, probe)

	dump := g.Do("tfind start\ntdump")
	require.Contains(t, dump, `some_struct = {id = 7, name = "seven\000\000\000\000\000\000", ratio = 0.5}`)
	require.Regexp(t, `2\*a\+3\*b = [1-9]`, dump)
	require.EqualValues(t, probe.Addr, g.Int("$rip"))
	require.Equal(t, "<unavailable>", g.Print("not_collected"))
	all := g.Do(`while $trace_frame != -1
		printf "frame %ld %ld %ld %d %s\n", 2*a+3*b, $rdi, $rsi, some_struct.id, some_struct.name
		tfind
		end`)
	got := regexp.MustCompile(`(?m)^frame .*\n`).FindAllString(all, -1)
	if threads == 1 {
		require.Equal(t, want, got)
	}
	require.ElementsMatch(t, want, got)
	require.Contains(t, g.Do("continue"), "exited normally")
}

func TestMainJob(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name    string
		flags   []string
		threads int
		kind    probeKind
	}{
		{"PIE", nil, 1, jumpProbes},
		{"PIE at O0", []string{"-O0"}, 1, jumpProbes},
		{"non-PIE", []string{"-no-pie", "-fno-pie"}, 1, jumpProbes},
		{"non-PIE at O0", []string{"-no-pie", "-fno-pie", "-O0"}, 1, jumpProbes},
		{"4 threads", nil, 4, jumpProbes},
		{"4 threads with traps", nil, 4, trapProbes},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			program := gdbtest.Compile(t, "testdata/mainjob.c", c.flags...)
			server := gdbtest.Serve(t, append(c.kind.flags, gdbtest.AnyPort, program, strconv.Itoa(c.threads), strconv.Itoa(mainJobCalls))...)
			runMainJob(t, server.GDB(program), c.kind.name, c.threads)
			server.Expect("sums are right")
		})
	}
}

func TestMainJobInLibrary(t *testing.T) {
	t.Parallel()
	library := gdbtest.Compile(t, "testdata/mainjob.c", "-DLIBRARY", "-shared")
	program := gdbtest.Compile(t, "testdata/mainjob.c", "-DPROGRAM", library)
	server := gdbtest.Launch(t, program, "4", strconv.Itoa(mainJobCalls))
	g := server.GDB(program)
	require.Contains(t, g.Do("tbreak main\ncontinue\ninfo sharedlibrary"), library)
	runMainJob(t, g, "jump", 4)
	server.Expect("sums are right")
}

func TestMainJobAfterAttach(t *testing.T) {
	t.Parallel()
	program := gdbtest.Compile(t, "testdata/mainjob.c")
	p := gdbtest.Start(t, program, "4", strconv.Itoa(mainJobCalls), "wait")
	p.Expect("waiting")
	g := gdbtest.Attach(t, p.PID).GDB(program)
	p.Send("go")
	runMainJob(t, g, "jump", 4)
	require.Zero(t, p.Wait())
}

func TestFourThreadsLoseNoFrame(t *testing.T) {
	t.Parallel()
	const calls = 50000
	program := gdbtest.Compile(t, "testdata/mainjob.c")
	out := gdbtest.Launch(t, program, "4", strconv.Itoa(calls)).Script(program, `set trace-buffer-size 67108864
		tvariable $sum
		trace work
		actions
		collect a, b
		teval $sum = $sum + a
		end
		break done
		tstart
		continue
		tstop
		tstatus
		print $sum`)
	require.Equal(t, 4*calls, gdbtest.ParseStatus(t, out).Frames)
	require.Contains(t, out, fmt.Sprintf("$1 = %d\n", 4*calls*(calls-1)/2))
}

func TestEveryFormOfTfind(t *testing.T) {
	t.Parallel()
	program := gdbtest.Compile(t, "testdata/mainjob.c", "-O0")
	g := gdbtest.Launch(t, program, "1", "3").GDB(program)
	// The frames are: 0 at run, 1 to 3 at work, and 4 at done.
	g.Do("trace run\ntrace work\nactions\ncollect a\nend\ntrace done\nbreak puts\ntstart\ncontinue\ntstop")
	line := regexp.MustCompile(`mainjob.c:\d+`).FindString(g.Do("info tracepoints 2"))
	work := g.Probes()[1].Addr
	for _, step := range []struct {
		command           string
		frame, tracepoint int64
	}{
		{"tfind start", 0, 1},
		{"tfind", 1, 2},
		{"tfind tracepoint", 2, 2},
		{"tfind pc", 3, 2},
		{"tfind -", 2, 2},
		{"tfind line", 4, 3},
		{"tfind 0", 0, 1},
		{"tfind tracepoint 3", 4, 3},
		{"tfind none", -1, -1},
		{fmt.Sprint("tfind pc ", work), 1, 2},
		{"tfind line " + line, 2, 2},
		{fmt.Sprintf("tfind range %d, %d", work, work), 3, 2},
		{"tfind 1", 1, 2},
		{fmt.Sprintf("tfind outside %d, %d", work, work), 4, 3},
		{"tfind", -1, -1},
		{"tfind 3", 3, 2},
		{"tfind end", -1, -1},
	} {
		g.Do(step.command)
		require.Equal(t, step.frame, g.Int("$trace_frame"), step.command)
		if step.frame >= 0 {
			require.Equal(t, step.tracepoint, g.Int("$tracepoint"), step.command)
		}
		if step.tracepoint == 2 {
			require.Equal(t, step.frame-1, g.Int("a"), step.command)
			require.Equal(t, "<unavailable>", g.Print("b"))
			require.Equal(t, "<unavailable>", g.Print("$xmm0.v2_int64[0]"))
		}
	}
	g.Do("tfind start")
	require.Equal(t, "<unavailable>", g.Print("$rax"))
}

func TestBadPointersAndDivisorsNeverReachTheProgram(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		program := gdbtest.Compile(t, "testdata/pointers.c")
		server := gdbtest.Serve(t, append(kind.flags, gdbtest.AnyPort, program)...)
		g := server.GDB(program)
		g.Do(`tvariable $quotient
			trace visit
			actions
			collect *p, visits
			end
			trace visit if *p == 42
			trace visit if n / d == 3
			trace visit
			actions
			teval $quotient = n / d + 0
			collect $quotient, visits
			end
			break done
			tstart
			continue
			tstop`)
		var counts [][2]int
		for _, probe := range g.Probes() {
			counts = append(counts, [2]int{probe.Hits, probe.Faults})
		}
		require.Equal(t, [][2]int{{9, 6}, {3, 6}, {7, 1}, {9, 1}}, counts, "hits and faults")

		const lost = "<unavailable>"
		for visit, want := range []string{"42", lost, lost, lost, lost, lost, lost, "42", "42"} {
			g.Do("tfind tracepoint 1")
			require.EqualValues(t, visit, g.Int("visits"))
			require.Equal(t, want, g.Print("*p"), "visit %d", visit)
		}
		g.Do("tfind none")
		for visit := range 9 {
			g.Do("tfind tracepoint 4")
			require.EqualValues(t, visit, g.Int("visits"))
		}
		require.Equal(t, "-9223372036854775808", g.Print("$quotient"))
		require.Contains(t, g.Do("tfind none\ncontinue"), "exited normally")
		server.Expect("9 visits")
	})
}

func TestJumpHitNeedsNeitherServerNorSystemCall(t *testing.T) {
	t.Parallel()
	s := startSubject(t)
	a := s.attach()
	a.traceCounted("$regs", "$trace_timestamp", "*(char (*)[64]) $rsp")
	a.Begin("continue")
	s.obey("call 1")
	servers := append(gdbtest.Children(a.server.PID), a.server.PID)
	for _, pid := range servers {
		require.NoError(t, syscall.Kill(pid, syscall.SIGSTOP))
		gdbtest.Await(t, "the server to stop", func() bool { return strings.HasPrefix(gdbtest.ProcStatus(pid, "State"), "T") })
	}
	s.obey("mute 1000")
	for _, pid := range servers {
		require.NoError(t, syscall.Kill(pid, syscall.SIGCONT))
	}
	a.stop()
	a.requireCounted("jump", 1001, 999)
	a.finish()
}

func TestCodeIsNeverWritableAndIsRestored(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		s := startSubject(t)
		a := s.attach(kind.flags...)
		a.Do("trace *counted\ntrace write\ntstart")
		for _, probe := range a.Probes() {
			require.Equal(t, kind.name, probe.Kind)
			require.NotEmpty(t, probe.Detail)
		}
		require.NotEmpty(t, gdbtest.ChangedCode(t, s.pid))
		for _, m := range gdbtest.Mappings(t, s.pid) {
			require.NotContains(t, m.Perms, "wx", "%+v", m)
		}
		a.while("call 5")
		a.Do("tstop")
		require.Empty(t, gdbtest.ChangedCode(t, s.pid))
		a.finish()
	})
}

func TestPlainDebuggingOfThreads(t *testing.T) {
	t.Parallel()
	s := startSubject(t, "spin 3", "storm")
	a := s.attach()
	require.Len(t, regexp.MustCompile(`(?m)^[* ] +\d+ +Thread `).FindAllString(a.Do("info threads"), -1), 5)
	require.Contains(t, a.Do("info auxv"), fmt.Sprintf("%#x", s.module().Entry))
	require.Contains(t, a.Do("info sharedlibrary"), "libc.so")
	require.Contains(t, a.Do("monitor help"), "probes")

	s.Send("call 3")
	a.Do("break *counted if $rdi == 2\ncontinue\ndelete\nset scheduler-locking on")
	require.EqualValues(t, 2, a.Int("$rdi"))
	entry := a.Int("$pc")
	a.Do("set $xmm5.v2_int64[1] = 0x1122334455\nstepi\nmaint flush register-cache\nset scheduler-locking off")
	code := gdbtest.Addresses(s.module().Instructions("counted"))
	require.EqualValues(t, code[slices.Index(code, uint64(entry))+1], a.Int("$pc"))
	require.EqualValues(t, 0x1122334455, a.Int("$xmm5.v2_int64[1]"))
	a.while("ping")
	a.finish()
}

func TestPortAloneMeansLoopback(t *testing.T) {
	t.Parallel()
	server := gdbtest.Serve(t, "--once", ":0", subjectProgram(t))
	port, err := strconv.Atoi(strings.TrimPrefix(server.Addr, "127.0.0.1:"))
	require.NoError(t, err)
	listening := regexp.MustCompile(fmt.Sprintf(`: (\w+):%04X 0+:0000 0A`, port))
	sockets := listening.FindAllStringSubmatch(gdbtest.Run(t, "sh", "-c", "cat /proc/net/tcp*"), -1)
	require.NotEmpty(t, sockets)
	for _, socket := range sockets {
		require.Contains(t, []string{"0100007F", "00000000000000000000000001000000"}, socket[1])
	}
	gdbtest.Await(t, "a hint on listening more widely", func() bool { return strings.Contains(server.Output(), "0.0.0.0") })
}

func TestDemo(t *testing.T) {
	t.Parallel()
	out := gdbtest.Run(t, "env", "TPSERVER="+gdbtest.Binary(t), filepath.Join(gdbtest.Root(t), "examples", "demo"))
	frames := gdbtest.ParseStatus(t, out).Frames
	require.Positive(t, frames)
	require.Equal(t, frames, strings.Count(out, "*order = {"))
	require.Equal(t, "jump", gdbtest.ParseProbes(t, out)[0].Kind)
	require.NotContains(t, out, "unavailable")
	require.Contains(t, out, "exited normally")
}
