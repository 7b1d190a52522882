package main

import "fmt"

func init() { register("variables", benchVariables) }

func benchVariables(s *session) {
	const calls = 2_000_000
	assigning := func(name, variables, action, check string, frames int) workload {
		return workload{
			name: name, setup: variables, tracepoint: "ftrace *hot", action: action, threads: 1, calls: calls,
			check: check, want: fmt.Sprintf(`\b%d\b`, calls), framesPerCall: frames,
		}
	}
	memory, beside := memoryWorkload("`memory`", 1), memoryWorkload("`memory`, while another tracepoint uses special variables", 1)
	beside.setup = "tvariable $enable\ntvariable $stop_after\ntvariable $agg_x\ntvariable $t_x\ntvariable $p_x\ntvariable $clock\n" +
		"ftrace *site1000\nactions\nteval $enable = 2, $stop_after = 9, $agg_x = $clock, $t_x += 1, $p_x += 1\nend"
	counters := []workload{
		assigning("`teval $n += 1`", "tvariable $n", "teval $n += 1", "print $n", 1),
		assigning("`teval $p_n += 1`", "tvariable $p_n", "teval $p_n += 1", "monitor variables", 0),
		assigning("`teval $agg_a = a + 0`", "tvariable $agg_a", "teval $agg_a = a + 0", "monitor agg", 0),
		assigning("`teval $group_by = b + 0, $agg_a = a + 0`", "tvariable $agg_a\ntvariable $group_by",
			"teval $group_by = b + 0, $agg_a = a + 0", "monitor agg", 0),
	}
	counters[3].want = fmt.Sprintf(`\b%d\b`, calls/256)

	all, costs := append([]workload{memory, beside}, counters...), samples{}
	for range s.runs {
		for _, w := range all {
			costs.add(w.name, s.traced(tpserver, w))
		}
	}
	t := s.table("Action", "Nanoseconds a call")
	for _, w := range all {
		t.row(w.name, costs.median(w.name))
	}
	for _, w := range counters {
		s.atMost(w.name+" / `memory`", costs.median(w.name)/costs.median(memory.name), 1)
	}
	// The two differ by one instruction, so the margin is for noise.
	s.atMost("`memory` beside special variables / alone", costs.median(beside.name)/costs.median(memory.name), 1.1)
}
