package gdbtests

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// collectCalls leaves a stopped run of five calls by each thread in the server's buffer.
func collectCalls(t *testing.T, definitions string) *streamer {
	s := newStreamer(t)
	s.begin(gdbtest.Launch(t, s.program), definitions)
	s.call(5)
	s.toDone()
	s.g.Do("tstop")
	return s
}

func TestSavedFilesHaveRegistersInGDB(t *testing.T) {
	t.Parallel()
	s := collectCalls(t, "tvariable $hits\nftrace *work\nactions\nteval $hits += 1\ncollect *call, $regs, $hits, greeting\nend\n")
	const look = "tfind 7\ninfo registers rdi rsp rip eflags\noutput $xmm0.uint128\noutput *call\noutput greeting\noutput $hits"
	state := func(out string) string { return out[strings.Index(out, "\nrdi "):] }
	want := state(s.g.Do(look))
	require.NotContains(t, want, "unavailable")
	base := fmt.Sprintf("base %d\n", s.g.Int("$fs_base"))
	bias := regexp.MustCompile(`(?m)^ *(0x\w+) `).FindStringSubmatch(s.g.Do("tfind none\ninfo proc mappings"))[1]

	for i, c := range []struct{ save, target string }{{"tsave", "tfile"}, {"tsave -r", "tfile"}, {"tsave -ctf", "ctf"}} {
		path := fmt.Sprint(s.path, i)
		s.g.Do(c.save + " " + path)
		out := gdbtest.Batch(t, s.program, fmt.Sprintf("symbol-file\nset trust-readonly-sections on\nadd-symbol-file %s -o %s\ntarget %s %s\n%s\n%s",
			s.program, bias, c.target, path, "tfind 7\n"+`printf "base %ld\n", $fs_base`, look))
		require.Equal(t, want, state(out), c.save)
		if c.target == "tfile" { // CTF has no target description, without which GDB misplaces what follows the SSE registers
			require.Contains(t, out, base, c.save)
			text, _ := runDump(t, "--exe", s.program, path)
			require.Equal(t, 10, strings.Count(text, `greeting = "hello" (const char [6])`), c.save)
			require.Equal(t, 2, strings.Count(text, "*call = {n = 4, "), c.save)
		}
	}
}

// GDB cannot take "collect/s", or an ftrace on a short instruction, from a file.
func TestFilesOpenWhateverTheTracepointsWere(t *testing.T) {
	t.Parallel()
	program := gdbtest.Compile(t, "testdata/strings.c", "-O0", "-no-pie")
	const run = "ftrace *say\nactions\ncollect/s said.last\ncol /s80 said.first\nend\ntrace say\nactions\ncollect text\nend\n" +
		"break done\ntstart\ncontinue\ntstop\n"
	requireStrings := func(t *testing.T, target string) {
		out := gdbtest.Batch(t, program, "target "+target+"\ntfind 2\ntdump\ntfind")
		require.Regexp(t, `said.last = 0x\w+ "one"\nsaid.first = 0x\w+ "none yet"\n`, out, target)
		require.Contains(t, out, "Found trace frame 3, tracepoint 2", target)
	}

	t.Run("saved", func(t *testing.T) {
		t.Parallel()
		// With no program at first, GDB asks for the tracepoints only as it saves them.
		g, path := gdbtest.StartGDB(t, program), filepath.Join(t.TempDir(), "trace")
		g.Do(fmt.Sprintf("target extended-remote %s\nset remote exec-file %s\ntbreak main\nrun\n%s",
			gdbtest.Serve(t, "--multi", gdbtest.AnyPort).Addr, program, run))
		for i, c := range []struct{ save, target string }{{"tsave", "tfile"}, {"tsave -r", "tfile"}, {"tsave -ctf", "ctf"}} {
			g.Do(fmt.Sprintf("%s %s%d", c.save, path, i))
			requireStrings(t, fmt.Sprintf("%s %s%d", c.target, path, i))
		}
	})
	t.Run("streamed", func(t *testing.T) {
		t.Parallel()
		path := filepath.Join(t.TempDir(), "trace")
		gdbtest.Serve(t, "--output", path, gdbtest.AnyPort, program).Script(program, run)
		requireStrings(t, "tfile "+path)
	})
	t.Run("a later GDB gets what was typed", func(t *testing.T) {
		t.Parallel()
		server := gdbtest.Serve(t, gdbtest.AnyPort, program)
		server.Script(program, "set disconnected-tracing on\n"+run+"disconnect")
		require.Contains(t, server.Script(program, "info tracepoints"), "collect/s said.last")
	})
}

func TestFileSavedByTheServerHasTimesAndBuildIDs(t *testing.T) {
	t.Parallel()
	s := collectCalls(t, traceCalls)
	s.g.Do("tsave -r " + s.path)
	frames, warnings := s.frames(false, s.path)
	require.Empty(t, warnings)
	require.Len(t, frames, 10)
	g := s.requireInGDB(s.path, frames)
	require.Equal(t, `"hello"`, g.Print("greeting"), "constants come from the program's file")

	p, output := startDump(t, "--exe", gdbtest.Compile(t, "testdata/stream.c", "-O1"), s.path)
	require.Equal(t, 1, p.Wait())
	require.Contains(t, p.Output(), "name that build with --exe")
	require.Empty(t, output())
}

func TestFilesKeepCommandsThatAreTooLongForGDB(t *testing.T) {
	t.Parallel()
	gap := strings.Repeat(" ", 1100)
	s := collectCalls(t, "trace *inner if 1"+strings.Repeat(" && $rsp", 100)+"\nactions\ncollect $rsi\n"+
		"collect $rdi"+gap+", $rdx\ncollect $rcx +"+gap+"1\nend\n")
	for save, inDump := range map[string][]string{"tsave -r ": {"$rsi = ", "$rdi = ", "$rdx = ", " 1 = "}, "tsave ": {"$rsi = ", "$rdi = ", "$rdx = "}} {
		s.g.Do(save + s.path)
		text, _ := runDump(t, "--exe", s.program, s.path)
		for _, name := range inDump {
			require.Equal(t, 10, strings.Count(text, name), save+name)
		}
		open, _ := runDump(t, "--exe", s.program, "--format", "gdb", s.path)
		require.Regexp(t, `\$rsi = .*\n\$rdi = .*\n\$rdx = `, gdbtest.Batch(t, s.program, open+"tfind 9\ntdump"), save)
	}
}

func TestDumpFollowsCallsIntoLibraries(t *testing.T) {
	t.Parallel()
	s := collectCalls(t, "tvariable $bt = 512\ntrace *inner\nactions\ncollect $bt\nend\ntrace *fflush\n")
	s.g.Do("tsave -r " + s.path)
	text, warnings := runDump(t, "--exe", s.program, s.path)
	require.Empty(t, warnings)
	calls := regexp.MustCompile(`in inner at stream.c:\d+\n    \$bt = 512 .*\n    from \w+ in work at stream.c:28\n    from \w+ in run at stream.c:56\n`)
	require.Len(t, calls.FindAllString(text, -1), 10, text)
	require.Len(t, regexp.MustCompile(`(?m)^frame .* in \w*fflush`).FindAllString(text, -1), 2, text)
}

func TestPerfettoHasASliceForEachCall(t *testing.T) {
	t.Parallel()
	s := collectCalls(t, "tvariable $kret\n"+traceCalls+"trace work\nactions\ncollect $kret\nend\ntrace inner\ntrace inner\nactions\ncollect $kret\nend\n")
	s.g.Do("tsave -r " + s.path)
	type slice struct {
		Name, Ph string
		Ts, Dur  float64
		TID      int
		Args     struct {
			dumped
			Return struct{ Values map[string]int }
		}
	}
	var file struct{ TraceEvents []slice }
	text, _ := runDump(t, "--format", "perfetto", "--exe", s.program, s.path)
	require.NoError(t, json.Unmarshal([]byte(text), &file))

	inner, calls := map[int]slice{}, map[int]int{}
	for _, e := range file.TraceEvents {
		switch {
		case e.Ph == "M":
		case e.Ph == "X" && e.Name == "inner":
			inner[e.TID] = e
		default:
			require.Equal(t, "X work", e.Ph+" "+e.Name)
			call, nested := e.Args.Values.Call, inner[e.TID]
			require.Equal(t, []int{e.TID, calls[e.TID]}, []int{call.TID, call.N})
			require.Equal(t, -call.N-1, e.Args.Return.Values["$kret"])
			require.Equal(t, -call.N, nested.Args.Return.Values["$kret"])
			require.LessOrEqual(t, e.Ts, nested.Ts)
			require.LessOrEqual(t, nested.Ts+nested.Dur, e.Ts+e.Dur+0.0005)
			calls[e.TID]++
		}
	}
	require.Len(t, calls, 2)
	for _, count := range calls {
		require.Equal(t, 5, count)
	}
}

func TestDumpExplainsItsMisuse(t *testing.T) {
	t.Parallel()
	for args, want := range map[string]string{
		"": "name a trace file", "--format xml a.tf": "choose text, json", "--exe": "needs an argument",
		"no.tf": "no such file", "testdata/stream.c": "not a trace file", "testdata": "not a regular file",
	} {
		p, output := startDump(t, strings.Fields(args)...)
		require.NotZero(t, p.Wait(), args)
		require.Contains(t, p.Output(), want)
		require.Empty(t, output())
	}
}
