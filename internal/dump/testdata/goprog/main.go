// Command goprog calls a function once, with its arguments in registers.
package main

type pair struct{ a, b int32 }

var total int64 = 40

//go:noinline
func add(n int64, p pair) { total += n + int64(p.a*p.b) }

func main() { add(2, pair{3, -4}) }
