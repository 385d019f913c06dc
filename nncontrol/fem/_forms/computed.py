from nncontrol.fem._forms.intermediates import sources as sources
