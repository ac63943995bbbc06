# Draws `table`, which audits.sh writes: a block of rows for each δ and β.
set terminal svg size 960,400 font "sans-serif,12" background "white"
set encoding utf8
set multiplot layout 1,3 margins 0.06,0.98,0.3,0.9 spacing 0.07
set logscale xy
set format "10^{%T}"
set xlabel "blocks, n"
set xrange [1e3:1e6]
set grid
array setting = ["δ 16, β 2048", "δ 16, β 16384", "δ 64, β 16384", "δ 256, β 16384"]
set key at screen 0.5,0.03 center bottom vertical maxrows 2

set title "Milliseconds"
plot for [i=1:4] "table" index i-1 using 3:5 with linespoints lc i pt 7 ps 0.5 notitle, \
     for [i=1:4] "table" index i-1 using 3:8 with linespoints lc i pt 4 ps 0.5 notitle, \
     "table" index 2 using 3:14 with lines lc "black" lw 2 notitle
set title "Blocks and cells read by ClientAudit"
plot for [i=1:4] "table" index i-1 using 3:9 with linespoints lc i pt 4 ps 0.5 notitle, \
     for [i=1:4] "table" index i-1 using 3:4 with lines lc i dt 2 notitle
set title "KiB received"
plot for [i=1:4] "table" index i-1 using 3:7 with linespoints lc i pt 7 ps 0.5 notitle, \
     for [i=1:4] "table" index i-1 using 3:10 with linespoints lc i pt 4 ps 0.5 notitle, \
     for [i=1:4] keyentry with lines lc i title setting[i], \
     keyentry with points lc "black" pt 7 ps 0.5 title "sketch challenge", \
     keyentry with points lc "black" pt 4 ps 0.5 title "ClientAudit", \
     keyentry with lines lc "black" lw 2 title "full audit", \
     keyentry with lines lc "black" dt 2 title "δ² log(n/β) + δβ"
unset multiplot
