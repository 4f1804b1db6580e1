% Your own algorithm in MATLAB or Octave. Before it, in a shell:
%     risctl init bench.toml
%     risctl design bench.toml -o settings.mat
% and after it:
%     risctl loss bench.toml mine.mat

settings = load('settings.mat');

% Your algorithm goes here. This one moves all reflection phases into the second layer, and keeps one bit of each.
side = settings.surfaces{1}.reflect;
side.phase2_rad = pi * round((side.phase1_rad + side.phase2_rad) / pi);
side.phase1_rad = zeros(size(side.phase1_rad));
settings.surfaces{1}.reflect = side;

save('mine.mat', '-struct', 'settings', '-v7');
