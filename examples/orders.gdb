# Records the orders whose discount exceeds their price. Run it after "target remote".
ftrace book if discount > order->quantity * order->unit_price
actions
  collect *order, discount, revenue
end
break report

echo \n== Run the program. The condition is checked inside it, ten million times.\n
tstart
continue
tstop
tstatus
monitor probes

echo \n== Look at what was recorded.\n
tfind start
while $trace_frame != -1
  tdump
  tfind
end
continue
