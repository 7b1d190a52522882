package gdbtests

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// dialRunning attaches a server and a raw client in non-stop mode, and lets the subject run.
func (s *subject) dialRunning(flags ...string) (*gdbtest.Server, *gdbtest.Client) {
	s.t.Helper()
	server := gdbtest.Attach(s.t, s.pid, flags...)
	c := server.Dial()
	c.PassSignals()
	c.Circular(1 << 18)
	c.RunNonStop()
	return server, c
}

func mappedSize(mappings []gdbtest.Mapping) (size uint64) {
	for _, m := range mappings {
		size += m.End - m.Start
	}
	return size
}

func TestSoakInstallAndRemoveUnderLoad(t *testing.T) {
	t.Parallel()
	s := startSubject(t, "spin 4", "storm")
	sites := gdbtest.Addresses(s.module().Instructions("hot"))
	before := s.footprint()
	_, c := s.dialRunning()

	const warmUp = 50
	var warm []gdbtest.Mapping
	var hits int
	for round := range gdbtest.Size(300, 10000) {
		chosen := gdbtest.Sample(sites, 1+round%len(sites), uint64(round))
		c.StartRun(chosen, "R1")
		if round%4 == 0 {
			c.OK(fmt.Sprintf("QTDisable:1:%x", chosen[0]))
			c.OK(fmt.Sprintf("QTEnable:1:%x", chosen[0]))
		}
		if round%50 == 0 {
			s.obey("ping")
		}
		c.OK("QTStop")
		hits += c.Probes()[0].Hits
		if round == warmUp {
			warm = gdbtest.Mappings(t, s.pid)
		}
	}
	require.Empty(t, c.Notifications, "no thread may stop")
	require.Positive(t, hits)
	last := gdbtest.Mappings(t, s.pid)
	require.LessOrEqual(t, len(last), len(warm))
	require.LessOrEqual(t, mappedSize(last), mappedSize(warm))
	c.OK("D")
	require.Equal(t, before, s.footprint())
	s.quit()
	t.Logf("%d hits on the first probe of each round; %s", hits, regexp.MustCompile(`\d+ signals.*`).FindString(s.Output()))
}

func TestStoppedThreadsAreNeverShownInTrampolines(t *testing.T) {
	t.Parallel()
	s := startSubject(t, "spin 3")
	module := s.module()
	own := gdbtest.Addresses(slices.Concat(module.Instructions("hot"), module.Instructions("spin")))
	a := s.attach()
	a.Do("set circular-trace-buffer on\n" + traceEach(module.Instructions("hot")) + "actions 1\ncollect $regs\nend\nactions 4\ncollect $regs\nend\ntstart")
	for range 20 {
		a.while("ping")
		pcs := regexp.MustCompile(`pc=(\d+)`).FindAllStringSubmatch(a.Do(`thread apply 2-4 printf "pc=%lu\n", $pc`), -1)
		require.Len(t, pcs, 3)
		for _, match := range pcs {
			pc, err := strconv.ParseUint(match[1], 10, 64)
			require.NoError(t, err)
			require.Contains(t, own, pc)
		}
	}
	a.finish()
}

func TestEverySignalAndHitCountsOnce(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		s := startSubject(t, "spin 2")
		sites := s.module().Instructions("hot")
		a := s.attach(append(kind.flags, "--trap-limit=0")...)
		// Only the storm's handler calls hot with a negative argument.
		for _, in := range sites[:3] {
			a.Do(fmt.Sprintf("trace *%#x if $rdi < 0", in.Addr))
		}
		a.Do("tstart")
		a.while("storm", "calm 200")
		signals, err := strconv.Atoi(regexp.MustCompile(`(\d+) handled`).FindStringSubmatch(s.Output())[1])
		require.NoError(t, err)
		for _, probe := range a.Probes() {
			require.Equal(t, signals, probe.Hits)
		}
		a.finish()
	})
}

func TestThreadsBlockedInsidePatchedBytes(t *testing.T) {
	t.Parallel()
	for _, call := range []string{"read", "poll", "select", "futex", "epoll_wait", "sigtimedwait"} {
		t.Run(call, func(t *testing.T) {
			t.Parallel()
			s := startSubject(t, "wait "+call)
			sites := s.module().Instructions("raw_syscall")
			entry := slices.IndexFunc(sites, func(in gdbtest.Instruction) bool { return in.Text == "syscall" })
			before := s.footprint()
			a := s.attach()

			// The thread blocked before there were probes, and returns into a patch.
			a.Do(traceEach(sites) + "tstart")
			a.while("ping")
			a.while("wake")
			for i, probe := range a.Probes() {
				if i != entry { // a restart may run the syscall instruction again
					require.Equal(t, i > entry, probe.Hits == 1, "%v has %d hits", sites[i], probe.Hits)
				}
			}

			// Now it blocks in a trampoline, which goes away under it.
			a.while("wait " + call)
			if call == "read" {
				a.while("nudge", "nudge")
			}
			require.Contains(t, a.Do("thread apply all backtrace"), "in wait_in_syscall")
			require.Contains(t, a.Do("thread apply all print/x $pc"), fmt.Sprintf("%#x\n", sites[entry+1].Addr))
			a.Do("tstop\ndetach")
			require.Equal(t, before.ChangedCode, s.footprint().ChangedCode)
			s.obey("wake")
			s.quit()
		})
	}
}

// A handler that is still running holds the address at which its signal interrupted a thread.
func TestHandlersReturnAfterProbesHaveChanged(t *testing.T) {
	t.Parallel()
	s := startSubject(t, "spin 4")
	sites := gdbtest.Addresses(s.module().Instructions("hot"))
	_, c := s.dialRunning()
	for seed := range uint64(10) {
		s.obey("park")
		c.StartRun(gdbtest.Sample(sites, 6, seed), "R1")
		s.obey("unpark", "ping", "park")
		c.OK("QTStop")
		c.StartRun(gdbtest.Sample(sites, 3, seed+100))
		s.obey("unpark", "ping", "park")
		c.OK("QTStop")
		s.obey("unpark", "ping")
	}
	c.StartRun(sites, "R1")
	s.obey("ping", "park")
	c.OK("D")
	s.obey("unpark")
	s.quit()
}
