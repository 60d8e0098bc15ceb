# After a kill, the same command resumes. The results have locks of their own, which die with their holders.
rerun-incomplete: true
nolock: true
keep-going: true
# The default scheduler would start a solver to order these few jobs.
scheduler: greedy
