package gdbtests

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/internal/doctest"
	"github.com/tpserver/tpserver/internal/gdbtest"
)

// planned is a saved plan, and where its recordings go.
type planned struct {
	t                     *testing.T
	program, plan, output string
}

// planFor saves a plan of what the script defines in testdata/questions/planned.c.
func planFor(t *testing.T, program, script string, args ...string) *planned {
	t.Helper()
	dir := gdbtest.TempDir(t)
	p := &planned{t, program, filepath.Join(dir, "my plan.json"), filepath.Join(dir, "out.tf")}
	g := atMain(t, jumpProbes, program, args...)
	require.Contains(t, g.Do(script+"\ntstart\ntstop\nmonitor save-plan "+p.plan), "Saved tracepoint")
	return p
}

// planForWork collects a parameter and a global, under a condition on another global.
func planForWork(t *testing.T, flags ...string) *planned {
	t.Helper()
	return planFor(t, question(t, "planned.c", flags...), traceWith("work if n >= limit", "collect n, total"))
}

func (p *planned) command(args ...string) *exec.Cmd {
	return exec.Command(gdbtest.Binary(p.t), append([]string{"record", "--plan", p.plan, "--output", p.output}, args...)...)
}

func (p *planned) record(args ...string) *gdbtest.Process {
	p.t.Helper()
	return gdbtest.StartCommand(p.t, p.command(args...))
}

// values returns, for each frame of the recording, the values of some variables.
func (p *planned) values(names ...string) (rows []string) {
	p.t.Helper()
	for line := range strings.Lines(gdbtest.Run(p.t, gdbtest.Binary(p.t), "dump", "--format", "json", "--exe", p.program, p.output)) {
		if strings.HasPrefix(line, "tpserver: warning: the trace has no build ID") {
			continue
		}
		var frame struct{ Values map[string]any }
		require.NoError(p.t, json.Unmarshal([]byte(line), &frame), line)
		var row []string
		for _, name := range names {
			if value, ok := frame.Values[name]; ok {
				row = append(row, fmt.Sprint(value))
			}
		}
		rows = append(rows, strings.Join(row, " "))
	}
	return rows
}

var workOf5 = []string{"2 1", "3 3", "4 6"}

func TestPlanRunsOnFreshProcesses(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{
		"PIE": nil, "non-PIE at O0": {"-O0", "-no-pie", "-fno-pie"}, "no build ID": {"-Wl,--build-id=none"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := planForWork(t, flags...)
			moved := filepath.Join(gdbtest.TempDir(t), "renamed")
			gdbtest.Run(t, "cp", p.program, moved)
			for _, c := range []struct {
				args   []string
				status int
			}{
				{[]string{p.program, "work 5"}, 0},
				{[]string{"--trap-only", "--", moved, "work 5", "exit 42"}, 42},
				{[]string{p.program, "work 5", "abort"}, 128 + int(syscall.SIGABRT)},
			} {
				r := p.record(c.args...)
				require.Equal(t, c.status, r.Wait())
				require.Contains(t, r.Output(), "total 10\n")
				require.Contains(t, r.Output(), "Frames: 3 recorded")
				require.NotContains(t, r.Output(), "\x1b")
				require.Equal(t, workOf5, p.values("n", "total"))
			}
		})
	}
}

func TestPlanKeepsSpecialVariables(t *testing.T) {
	t.Parallel()
	p := planFor(t, question(t, "planned.c"), "tvariable $agg_n\ntvariable $calls = 10\ntvariable $where = (long) &limit\n"+
		traceWith("work", "teval $calls += *(long *) $where, $agg_n = $kret")+
		traceWith("work", "collect $kret")+"disable 4\n"+
		traceWith("work if n == 3", "teval $enable = 4"))
	r := p.record(p.program, "work 5")
	require.Zero(t, r.Wait())
	require.Contains(t, r.Output(), "$agg_n[0]: count 5, sum 20, min 0, mean 4, max 10\n")
	require.Contains(t, r.Output(), "$calls = 20\n")
	require.Equal(t, []string{"6", "10"}, p.values("$kret"))
}

func TestPlanMovesTypedAddresses(t *testing.T) {
	t.Parallel()
	p := planFor(t, question(t, "planned.c"), `eval "trace *%p if *(long *) %p > 0", work, &total`+"\nactions\ncollect $regs\nend")
	require.Zero(t, p.record(p.program, "work 5").Wait())
	g := gdbtest.StartGDB(t, p.program)
	g.Do("target tfile " + p.output + "\ntfind start")
	require.EqualValues(t, 2, g.Int("$rdi"))
	require.Contains(t, g.Do("info tracepoints"), fmt.Sprintf("%#016x", g.Int("$rip")))
}

func TestSavePlanSaysWhatItCannotDo(t *testing.T) {
	t.Parallel()
	g := atMain(t, jumpProbes, question(t, "planned.c"))
	dir := gdbtest.TempDir(t)
	save := func(path string) string {
		out, _ := g.Try("monitor save-plan " + path)
		return out
	}
	g.Do("continue\n" + `eval "trace work if *(long *) %p", heap`)
	require.Contains(t, save(dir+"/plan"), "use tstart")
	g.Do("tstart")
	require.Contains(t, save(""), "usage: monitor save-plan FILE")
	require.Contains(t, save(dir+"/missing/plan"), "no such file or directory")
	require.Contains(t, save(dir+"/plan"), fmt.Sprintf("uses %#x, which is in no program or library", g.Int("heap")))
}

func TestRecordAttachesAndLeaves(t *testing.T) {
	t.Parallel()
	p := planForWork(t)
	program := gdbtest.Start(t, p.program, "-")
	program.Expect("started")
	for i, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		r := p.record("--attach", strconv.Itoa(program.PID))
		r.Expect("Recording to")
		program.Send("work 3")
		program.Expect("total")
		r.Signal(sig)
		require.Zero(t, r.Wait())
		require.Equal(t, []string{fmt.Sprint(2, 3*i+1)}, p.values("n", "total"))
		require.Equal(t, "0", gdbtest.ProcStatus(program.PID, "TracerPid"))
	}

	r := p.record("--attach", strconv.Itoa(program.PID), "--duration", "0.1")
	require.Zero(t, r.Wait())
	require.Contains(t, r.Output(), "--duration 100ms was over")

	r = p.record("--attach", strconv.Itoa(program.PID))
	r.Expect("Recording to")
	program.Send("work 3\nexit 9")
	require.Zero(t, r.Wait())
	require.Equal(t, 9, program.Wait())
	require.Equal(t, []string{"2 7"}, p.values("n", "total"))
}

func TestRecordEndsALaunchedProgram(t *testing.T) {
	t.Parallel()
	p := planForWork(t)
	for name, end := range map[string]func(r *gdbtest.Process){
		"Ctrl-C":  func(r *gdbtest.Process) { require.NoError(t, syscall.Kill(-r.PID, syscall.SIGINT)) },
		"SIGTERM": func(r *gdbtest.Process) { r.Signal(syscall.SIGTERM) },
	} {
		r := p.record(p.program, "work 5", "pause")
		r.Expect("total 10")
		children := gdbtest.Children(r.PID)
		end(r)
		require.Zero(t, r.Wait(), name)
		require.Equal(t, workOf5, p.values("n", "total"), name)
		require.Len(t, children, 1)
		require.Empty(t, gdbtest.ProcStatus(children[0], "State"), name)
	}
	r := p.record("--duration", "100ms", p.program, "pause")
	require.Zero(t, r.Wait())
	require.NotContains(t, r.Output(), "killed")
}

func TestRecordKillsAProgramThatIgnoresSIGTERM(t *testing.T) {
	t.Parallel()
	p := planForWork(t)
	r := p.record(p.program, "stubborn", "work 5", "pause")
	r.Expect("total 10")
	r.Signal(syscall.SIGTERM)
	require.Zero(t, r.Wait())
	require.Contains(t, r.Output(), "did not exit on SIGTERM")
	require.Equal(t, workOf5, p.values("n", "total"))
}

func TestPassCountLetsTheProgramFinish(t *testing.T) {
	t.Parallel()
	p := planFor(t, question(t, "planned.c"), traceWith("work", "collect n")+"passcount 2")
	r := p.record(p.program, "work 5", "-")
	r.Expect("tracepoint 3 reached its pass count")
	r.Send("work 5\nexit 3")
	require.Equal(t, 3, r.Wait())
	require.Contains(t, r.Output(), "total 20")
	require.Equal(t, []string{"0", "1"}, p.values("n"))
}

func TestRecordShowsCountsOnATerminal(t *testing.T) {
	t.Parallel()
	p := planForWork(t)
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0)
	require.NoError(t, err)
	defer master.Close()
	require.NoError(t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	n, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	require.NoError(t, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|syscall.O_NOCTTY, 0)
	require.NoError(t, err)
	defer terminal.Close()

	cmd := p.command(p.program, "-")
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.Env = terminal, terminal, terminal, append(os.Environ(), "TERM=xterm")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	r := gdbtest.StartCommand(t, cmd)
	cat := exec.Command("cat")
	cat.Stdin = master
	screen := gdbtest.StartCommand(t, cat)
	screen.Expect("0 hits, 0 frames, 0 dropped")
	for _, step := range [][2]string{{"work 5\n", "3 hits, 3 frames, 0 dropped"}, {"\x03", "Frames: 3 recorded"}} {
		_, err = io.WriteString(master, step[0])
		require.NoError(t, err)
		screen.Expect(step[1])
	}
	require.Zero(t, r.Wait())
}

func TestPlanFollowsLibraries(t *testing.T) {
	t.Parallel()
	library := question(t, "planned.c", "-DLIBRARY", "-shared")
	p := planFor(t, question(t, "planned.c"), "continue\n"+traceWith("plug if plugged > 100", "collect n, plugged"), "load "+library)
	load := "load " + library
	once := []string{"2 101", "3 103"}

	require.Zero(t, p.record(p.program, load, load, "shift", load).Wait())
	require.Equal(t, append(append(once, once...), once...), p.values("n", "plugged"))

	program := gdbtest.Start(t, p.program, "-")
	program.Expect("started")
	r := p.record("--attach", strconv.Itoa(program.PID))
	r.Expect("Waiting for " + library)
	program.Send(load + "\nwork 1")
	program.Expect("total")
	r.Signal(syscall.SIGINT)
	require.Zero(t, r.Wait())
	require.Equal(t, once, p.values("n", "plugged"))
	program.Send(load + "\nexit 5")
	require.Equal(t, 5, program.Wait())

	r = p.record(p.program, "work 1")
	require.Zero(t, r.Wait())
	require.Contains(t, r.Output(), "was never loaded")

	r = p.record(p.program, "load "+question(t, "planned.c", "-DLIBRARY", "-shared", "-DBUILD=2"), "work 3")
	require.Equal(t, 1, r.Wait())
	require.Contains(t, r.Output(), "the plan is for another build")
	require.Contains(t, r.Output(), "total 3")
	require.Empty(t, p.values("n"))
}

func TestPlanForAnotherBuildIsRefused(t *testing.T) {
	t.Parallel()
	library := question(t, "planned.c", "-DLIBRARY", "-shared")
	linked := func(library string, flags ...string) string {
		return question(t, "planned.c", append(flags, "-Wl,--no-as-needed", library)...)
	}
	p := planFor(t, linked(library), traceWith("work", "collect n")+traceWith("plug", "collect n"))
	require.Zero(t, p.record(p.program, "linked", "work 1").Wait())

	otherLibrary := question(t, "planned.c", "-DLIBRARY", "-shared", "-DBUILD=2")
	onlyLibrary := planFor(t, p.program, traceWith("plug", "collect n"))
	onlyLibrary.output = p.output
	running := gdbtest.Start(t, linked(library, "-DBUILD=2"), "-")
	running.Expect("started")
	for _, cmd := range []*exec.Cmd{
		p.command(linked(library, "-DBUILD=2"), "work 1"),
		p.command("--attach", strconv.Itoa(running.PID)),
		onlyLibrary.command(linked(otherLibrary), "linked"),
	} {
		r := gdbtest.StartCommand(t, cmd)
		require.Equal(t, 1, r.Wait())
		require.Regexp(t, `another build: it needs \S+ with build ID [0-9a-f]{40}, but \S+ has [0-9a-f]{40}`, r.Output())
		require.NotContains(t, r.Output(), "started")
		require.Equal(t, []string{"7", "0"}, p.values("n"), "the earlier recording is kept")
	}
	running.Send("exit 6")
	require.Equal(t, 6, running.Wait())
}

func TestRecordRefusesBadCommandLines(t *testing.T) {
	t.Parallel()
	p := planForWork(t)
	for _, c := range []struct {
		args   []string
		status int
		says   string
	}{
		{nil, 2, "nothing to trace"},
		{[]string{"--attach", "self"}, 2, "give a process ID"},
		{[]string{"--kernel", p.program}, 2, "only one of"},
		{[]string{"--duration", "-1", p.program}, 2, "above zero"},
		{[]string{"--plan", "", p.program}, 2, "monitor save-plan"},
		{[]string{"--output", "", p.program}, 2, "needs --output"},
		{[]string{"--plan", p.program, p.program}, 1, "not a plan"},
		{[]string{"--output", p.plan, p.program}, 1, "not a trace file"},
		{[]string{"--buffer-size", "8", p.program}, 1, "does not fit"},
		{[]string{"--kernel"}, 1, "the plan is for a process"},
		{[]string{p.program + "-missing"}, 1, "-missing"},
	} {
		r := p.record(c.args...)
		require.Equal(t, c.status, r.Wait(), c.args)
		require.Contains(t, r.Output(), c.says)
		require.NoFileExists(t, p.output)
	}
}

func TestPlanOfTheManual(t *testing.T) {
	t.Parallel()
	dir := gdbtest.TempDir(t)
	p := &planned{t, question(t, "server.c"), filepath.Join(dir, "slow.plan"), filepath.Join(dir, "slow.tf")}
	server := exec.Command(gdbtest.Binary(t), gdbtest.AnyPort, p.program)
	server.Dir = dir
	gdbtest.ServeCommand(t, server).Script(p.program, doctest.Scripts(t, "plans.md")["Make a plan"][0])
	require.Zero(t, p.record(p.program).Wait())
	rows := p.values("id", "mode")
	require.Len(t, rows, 9)
	require.Equal(t, "99 75", rows[8])
}

func TestPlanOfDefinitionsThatNeverCompiledIsRefused(t *testing.T) {
	t.Parallel()
	c := gdbtest.Launch(t, debuggee(t)).Dial()
	addr := gdbtest.FindModule(t, c.PID(), "debuggee").Symbol("work")
	c.StartRun([]uint64{addr}, "R1")
	c.OK("QTStop")
	c.OK(fmt.Sprintf("QTDP:9:%x:E:0:0-", addr))
	c.OK(fmt.Sprintf("QTDP:-9:%x:M3e7,0,8", addr))
	require.Regexp(t, "^E", c.Request(fmt.Sprintf("qRcmd,%x", "save-plan "+filepath.Join(t.TempDir(), "plan"))))
	require.Regexp(t, "^T0", c.Request("qTStatus"))
}
