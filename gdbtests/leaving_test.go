package gdbtests

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// workerOf returns the process that does an attached server's tracing. Its parent is the guardian.
func workerOf(t gdbtest.TB, server *gdbtest.Server) int {
	t.Helper()
	children := gdbtest.Children(server.PID)
	require.Len(t, children, 1)
	return children[0]
}

// An ending sends an attached server a signal.
type ending struct {
	name             string
	signal           syscall.Signal
	guardian, worker bool
}

var (
	terminated     = ending{"SIGTERM", syscall.SIGTERM, true, false}
	guardianKilled = ending{"SIGKILL to the guardian", syscall.SIGKILL, true, false}
	workerKilled   = ending{"SIGKILL to the worker", syscall.SIGKILL, false, true}
	bothKilled     = ending{"SIGKILL to both", syscall.SIGKILL, true, true}
	// The Go runtime ends the worker at once, as after a fatal error.
	crashed = ending{"crash", syscall.SIGSEGV, false, true}
)

func (e ending) inflict(t gdbtest.TB, server *gdbtest.Server, worker int) {
	t.Helper()
	if e == bothKilled {
		server.Signal(syscall.SIGSTOP) // so that it cannot begin a repair
	}
	if e.worker {
		require.NoError(t, syscall.Kill(worker, e.signal))
	}
	if e.guardian {
		server.Signal(e.signal)
	}
	server.Wait()
	gdbtest.Await(t, "the worker to end", func() bool {
		state := gdbtest.ProcStatus(worker, "State")
		return state == "" || state[0] == 'Z'
	})
}

// requireRestored checks what an ending must leave. A worker that had no time to tidy up
// leaves its trampolines, which a signal handler may yet return to, and zeros in place of its buffer.
func (s *subject) requireRestored(before footprint, workerDied bool) {
	s.t.Helper()
	after := s.footprint()
	if workerDied {
		after.Mappings = slices.DeleteFunc(after.Mappings, func(m gdbtest.Mapping) bool { return m.Path == "" })
		before.Mappings = slices.DeleteFunc(before.Mappings, func(m gdbtest.Mapping) bool { return m.Path == "" })
	}
	require.Equal(s.t, before, after)
}

// traceBusy lets a busy subject run with a probe on each instruction of hot.
func (a *attachment) traceBusy() {
	a.subject.t.Helper()
	a.Do("set circular-trace-buffer on\n" + traceEach(a.subject.module().Instructions("hot")) + "actions 1\ncollect $regs\nend\ntstart")
	a.Begin("continue")
	a.subject.obey("ping")
}

func TestProgramIsLeftAsItWasFound(t *testing.T) {
	t.Parallel()
	ways := map[string]func(t *testing.T, a *attachment){
		"detach": func(_ *testing.T, a *attachment) {
			a.stop()
			a.Do("detach")
		},
		"lost connection": func(_ *testing.T, a *attachment) { a.Kill() },
		"lost connection at a breakpoint": func(t *testing.T, a *attachment) {
			a.stop()
			if hasDebugRegisters(t) {
				a.Do("awatch spin_over")
			}
			a.Do("set breakpoint always-inserted on\nbreak *hot\ncontinue")
			a.Kill()
		},
	}
	for _, e := range []ending{
		terminated,
		{"SIGINT", syscall.SIGINT, true, false},
		{"SIGHUP", syscall.SIGHUP, true, false},
		{"SIGTERM to both", syscall.SIGTERM, true, true},
		crashed,
		guardianKilled,
		workerKilled,
	} {
		ways[e.name] = func(t *testing.T, a *attachment) { e.inflict(t, a.server, workerOf(t, a.server)) }
	}
	for name, leave := range ways {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			forEachProbeKind(t, func(t *testing.T, kind probeKind) {
				s := startSubject(t, "wait read")
				// A thread that meets an int3 before the guardian has attached dies; TestSoakKillTheServer counts that.
				workerDies := name == crashed.name || name == workerKilled.name
				if !workerDies || kind.name == jumpProbes.name {
					s.obey("spin 2")
				}
				before := s.footprint()
				a := s.attach(kind.flags...)
				a.traceBusy()
				leave(t, a)
				s.awaitUntraced()
				s.obey("ping")
				s.requireRestored(before, workerDies)
				s.obey("wake", "spin 1")
				s.quit()
			})
		})
	}
}

func TestDisconnectedRunOutlivesItsConnection(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		s := startSubject(t)
		before := s.footprint()
		a := s.attach(kind.flags...)
		a.Do("set disconnected-tracing on")
		a.traceCounted()
		a.while("call 3")
		a.Kill()
		s.obey("call 7")
		a = s.connect(a.server)
		require.True(t, a.Status().Running)
		a.requireCounted(kind.name, 10, 6)
		a.Do("set disconnected-tracing off\ndetach")
		require.Equal(t, before, s.footprint())
		s.quit()
	})
}

func TestNewServerTracesWhatAKilledOneLeft(t *testing.T) {
	t.Parallel()
	s := startSubject(t, "spin 2")
	hot := s.module().Instructions("hot")
	listing := fmt.Sprintf("x/%di hot", len(hot))
	first := s.attach()
	original := first.Do(listing)
	first.Do("set circular-trace-buffer on\nftrace *hot\nftrace *counted\nactions\ncollect $regs\nend\ntstart")
	first.Begin("continue")
	s.obey("ping")
	bothKilled.inflict(t, first.server, workerOf(t, first.server))
	s.obey("ping", "call 100000", "batches 2", "fork")

	second := s.attach()
	second.traceCounted()
	second.while("ping", "call 5")
	second.requireCounted("jump", 5, 4)
	require.Equal(t, original, second.Do(listing))
	second.Do("detach")
	require.Empty(t, gdbtest.ChangedCode(t, s.pid))
	s.quit()
}

// killAtRandom ends the server of a busy subject a seeded time into a run, or if changing
// is set, after a seeded one of the packets that start, change and stop runs.
func killAtRandom(t gdbtest.TB, kind probeKind, action string, changing bool, e ending, seed uint64) {
	s := startSubject(t, "spin 2")
	hot := gdbtest.Addresses(s.module().Instructions("hot"))
	before := s.footprint()
	server, c := s.dialRunning(kind.flags...)
	worker := workerOf(t, server)
	c.Trace(1, hot[0], action)
	for i, addr := range gdbtest.Sample(hot[1:], 4, seed) {
		c.Trace(i+2, addr, action)
	}
	cycle := []string{"QTStart", "qTStatus", fmt.Sprintf("QTDisable:1:%x", hot[0]), fmt.Sprintf("QTEnable:1:%x", hot[0]), "QTStop"}
	random := rand.New(rand.NewPCG(seed, 1))
	last := 1
	if changing {
		last = random.IntN(2 * len(cycle))
	}
	for i := range last {
		require.NotRegexp(t, "^E", c.Request(cycle[i%len(cycle)]))
	}
	c.Send(cycle[last%len(cycle)])
	time.Sleep(time.Duration(random.Int64N(int64(50*time.Microsecond) << random.IntN(9))))
	e.inflict(t, server, worker)
	s.obey("ping")
	if e != bothKilled {
		s.requireRestored(before, e == workerKilled)
	}
	s.quit()
}

// The log of a full run has the survival counts of docs/safety.md.
func TestSoakKillTheServer(t *testing.T) {
	t.Parallel()
	moments := gdbtest.Size(4, 200)
	for _, probes := range []struct {
		name   string
		kind   probeKind
		action string
		// needsTracer says that a hit raises a signal or the server borrows a thread, which is fatal if no tracer is left.
		changing, needsTracer bool
	}{
		{"jump", jumpProbes, "R1", false, false},
		{"changing", jumpProbes, "R1", true, true},
		{"int3", trapProbes, "R1", true, true},
		{"faulting", jumpProbes, "M-1,7000,8", true, true},
	} {
		for _, e := range []ending{terminated, guardianKilled, workerKilled, bothKilled} {
			promised := !probes.needsTracer || !e.worker || e.signal != syscall.SIGKILL
			if !promised && moments < 200 {
				continue
			}
			t.Run(probes.name+"/"+e.name, func(t *testing.T) {
				t.Parallel()
				survived := 0
				for seed := range uint64(moments) {
					err := gdbtest.Do(func(t gdbtest.TB) { killAtRandom(t, probes.kind, probes.action, probes.changing, e, seed) })
					if err == nil {
						survived++
					}
					if promised {
						assert.NoError(t, err, "seed %d", seed)
					}
				}
				t.Logf("the program survived %d of %d", survived, moments)
				require.Positive(t, survived)
			})
		}
	}
}
