from tests import storm, trials
from tests.storm.run import run_storm

trials.main(run_storm, storm.__doc__)
